"""A sample of the pairs of parts, in which each part is at least once. The benchmark has all."""

import runpy
from pathlib import Path

import pytest

BENCHMARKS = Path(__file__).parents[2] / "benchmarks"
SAMPLE = [
    "stay + began",
    "visits + outcome",
    "frailty + stayers",
    "errors + first state",
    "exact stay + own frailty",
]


@pytest.mark.slow
@pytest.mark.parametrize("pair", SAMPLE)
def test_all_that_is_read_off_a_fit_agrees(pair, monkeypatch):
    monkeypatch.syspath_prepend(BENCHMARKS)
    study = runpy.run_path(str(BENCHMARKS / "pairs_study.py"))
    found = study["measure"](pair)
    assert all(found[name] < limit for name, limit in study["LIMITS"].items()), found
