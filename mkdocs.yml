site_name: jaxmsm
site_description: Multi-state models for panel data
strict: true
validation:
  anchors: warn
  omitted_files: warn

theme:
  name: material
  font: false
  features: [content.code.copy]

nav:
  - index.md
  - tutorial.md
  - data.md
  - layouts.md
  - estimators.md
  - smooth.md
  - misclassification.md
  - outcomes.md
  - assumptions.md
  - results.md
  - covariates.md
  - parameters.md
  - life-expectancy.md
  - costs.md
  - forecasts.md
  - surveys.md
  - checking.md
  - custom.md
  - bayesian.md
  - saving.md
  - method.md
  - performance.md
  - validation.md
  - simulation-study.md
  - comparison.md
  - api.md
  - command.md
  - glossary.md
  - architecture.md

markdown_extensions:
  - pymdownx.superfences
  - toc: { permalink: true, toc_depth: 3 }

plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          options:
            docstring_style: numpy
            docstring_options: { warn_unknown_params: false }
            filters: ["!^_", "!^tree_"]
            heading_level: 3
            show_root_heading: true
            show_root_full_path: false
            show_source: false
