import os
import shutil
import warnings

import pytest

import jaxmsm
from jaxmsm import datasets

MODEL = jaxmsm.Model("healthy->ill, healthy->dead, ill->dead", exact=["dead"])
LABELS = {"healthy": "$5 & up$", "ill": "<b>ill</b>", "dead": "=1+1 死"}
CATEGORY = "</text><script>$1 to $2</script>"


@pytest.fixture(scope="package")
def visits():
    return datasets.example().query("id <= 100")


@pytest.fixture(scope="package")
def fits(visits):
    """Give one fit of each kind that the page tells apart."""
    awkward = jaxmsm.Model(
        [(LABELS[a], LABELS[b]) for a, b in MODEL.transitions], exact=[LABELS["dead"]]
    )
    renamed = visits.assign(
        state=visits["state"].map(LABELS),
        smoker=visits["smoker"].map({"no": "$0", "yes": CATEGORY}),
    )
    plain = jaxmsm.fit(visits, MODEL, starts=2)
    with warnings.catch_warnings(action="ignore", category=jaxmsm.ConvergenceWarning):
        stopped = jaxmsm.fit(visits, MODEL, starts=1, max_iter=0)
    return {
        "plain": plain,
        "stopped": stopped,
        "early": jaxmsm.fit(visits, MODEL, method="multinomial", tol=1e-2),
        "bootstrap": jaxmsm.bootstrap(plain, 5, seed=0, level=0.9, n_jobs=1),
        "piecewise": jaxmsm.fit_piecewise(
            jaxmsm.Visits(renamed, unit="years"), awkward, cuts=[6], covariates="smoker"
        ),
    }


@pytest.fixture(scope="package")
def pages(fits, tmp_path_factory):
    folder = tmp_path_factory.mktemp("reports")
    return {name: jaxmsm.write_report(fit, folder / f"{name}.html") for name, fit in fits.items()}


@pytest.fixture(scope="module")
def browser():
    program = next(filter(None, map(shutil.which, ["chromium", "chromium-browser"])), None)
    if program is None:
        (pytest.fail if os.environ.get("CI") else pytest.skip)("There is no chromium on PATH")
    from playwright.sync_api import sync_playwright

    flags = [
        "--disable-gpu",
        "--disable-quic",
        "--no-first-run",
        "--disable-background-networking",
        "--disable-component-update",
        "--disable-sync",
    ]
    with sync_playwright() as playwright:
        chromium = playwright.chromium.launch(executable_path=program, args=flags)
        yield chromium
        chromium.close()
