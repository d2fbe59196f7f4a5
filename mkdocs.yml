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
  - Guide:
      - tutorial.md
      - estimators.md
      - covariates.md
      - checking.md
      - assumptions.md
      - misclassification.md
      - outcomes.md
      - surveys.md
      - life-expectancy.md
      - costs.md
      - forecasts.md
      - bayesian.md
      - custom.md
      - devices.md
  - Reference:
      - data.md
      - layouts.md
      - smooth.md
      - nonparametric.md
      - parameters.md
      - results.md
      - saving.md
      - command.md
      - api.md
      - comparison.md
      - method.md
      - glossary.md
      - architecture.md
  - Validation and benchmarks:
      - validation.md
      - accuracy.md
      - simulation-study.md
      - performance.md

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
            show_source: false
