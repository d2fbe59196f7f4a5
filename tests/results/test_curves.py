import numpy as np
import pytest
from scipy.integrate import quad_vec
from scipy.linalg import expm

from jaxmsm import Model
from jaxmsm.confidence import percentile_interval, wald_interval
from jaxmsm.prediction.curves import exits
from jaxmsm.prediction.step_curves import StepCurves, hazards_of, jumps_and_stays
from tests.results.fits import piecewise_curves

MODEL = Model("a->b, a->c, b->c")
LOOP = Model("a->b, b->a, b->c")
INITIAL = np.array([1.0, 0.0, 0.0])


def with_diagonal(model, values, total):
    matrix = np.zeros((3, 3))
    matrix[model.sources, model.targets] = values
    return matrix + np.diag(total - matrix.sum(axis=1))


@pytest.mark.parametrize("chunk", [9, 45, 2**21])
@pytest.mark.parametrize("count", [0, 1, 2, 37])
def test_steps_equal_a_plain_loop_in_chunks_of_any_size(monkeypatch, count, chunk):
    monkeypatch.setattr("jaxmsm.prediction.stepwise._CHUNK_ENTRIES", chunk)
    rng = np.random.default_rng(count)
    times, jumps = np.sort(rng.uniform(0, 10, count)), rng.uniform(0, 0.2, (count, 3))
    steps = StepCurves(MODEL, 0, 10, INITIAL, times, jumps, 1 - jumps @ exits(MODEL))
    start = times[0] if count else 1.0
    asked = np.concatenate([[12.0, start], rng.uniform(start, 10, 5), times[::3]])
    found = zip(steps.probabilities(start, asked), steps.expected_time(start, asked), strict=True)
    for end, (probability, stay) in zip(asked, found, strict=True):
        product, area, clock = np.eye(3), np.zeros((3, 3)), start
        for time, jump in zip(times, jumps, strict=True):
            if start < time <= end:
                area, clock = area + product * (time - clock), time
                product = product @ with_diagonal(MODEL, jump, 1)
        np.testing.assert_allclose(probability, product, atol=1e-14)
        np.testing.assert_allclose(stay, area + product * (end - clock), atol=1e-13)


def test_a_time_matches_a_jump_but_for_rounding():
    jumps = np.array([[0.25, 0.0, 0.0]])
    steps = StepCurves(MODEL, 0, 1, INITIAL, np.array([0.1 + 0.2]), jumps, 1 - jumps)
    assert steps.cumulative(np.array([0.3 - 1e-9, 0.3]))[:, 0].tolist() == [0, 0.25]
    assert steps.probabilities(0.3, np.array([1.0]))[0, 0, 0] == 1


def test_hazards_keep_the_digits_of_tiny_jumps_and_tiny_stays():
    hazards = np.array([[1e-20, 3e-20, 0.0], [40.0, 60.0, 0.3]])
    jumps, stays = jumps_and_stays(MODEL, hazards)
    np.testing.assert_allclose(jumps[1], [0.4, 0.6, 1 - np.exp(-0.3)])
    np.testing.assert_allclose(hazards_of(MODEL, jumps, stays), hazards, rtol=1e-12)


@pytest.mark.parametrize("start", [-1.0, 0.5, 2.0, 6.0])
def test_piecewise_curves_equal_scipy(start):
    cuts, rates = np.array([2.0, 5.0]), np.array([[0.3, 0.1, 0.2], [0, 0, 0], [900, 2, 1e-4]])
    smooth = piecewise_curves(LOOP, 8, cuts, rates, INITIAL)

    def product(end):
        spent = np.diff(np.clip([-np.inf, *cuts, np.inf], start, end))
        factors = [expm(with_diagonal(LOOP, r, 0) * t) for r, t in zip(rates, spent, strict=True)]
        return np.linalg.multi_dot(factors)

    times = np.array([30.0, start, 7.0, max(start, 2.0)])
    expected = [product(time) for time in times]
    np.testing.assert_allclose(smooth.probabilities(start, times), expected, atol=1e-10)
    area = quad_vec(product, start, 7.0, points=[2, 5, 5.01, 6.01], epsabs=1e-9)[0]
    np.testing.assert_allclose(smooth.expected_time(start, times)[2], area, atol=1e-7)
    np.testing.assert_allclose(smooth.cumulative(np.array([6.0]))[0], 2 * rates[0] + rates[2])


def test_percentiles_of_199_replicates_are_the_fifth_from_each_end():
    _, lower, upper = percentile_interval(np.arange(1.0, 200.0), 0.95)
    assert (lower, upper) == pytest.approx((5, 195))


def test_wald_intervals_are_symmetric_in_the_logit_and_closed_at_the_ends():
    _, lower, upper = wald_interval(np.array([0.2, 0.0, 1.0]), np.array([0.16, 0.0, 1e-12]), 1.0)
    logits = np.log(0.25) + np.array([-1.959964, 1.959964])
    np.testing.assert_allclose([lower[0], upper[0]], 1 / (1 + np.exp(-logits)), rtol=1e-6)
    assert lower[1:].tolist() == upper[1:].tolist() == [0, 1]
