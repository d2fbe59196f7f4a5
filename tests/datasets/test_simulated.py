import numpy as np
import pandas as pd

from jaxmsm import datasets
from jaxmsm.model import Model
from jaxmsm.simulation import ScheduledVisits, Weibull, simulate


def draw_example():
    """The recipe of example.csv."""
    rng, n = np.random.default_rng(2024), 400
    people = pd.DataFrame(
        {"smoker": rng.choice(["no", "yes"], n, p=[0.6, 0.4]), "age": rng.integers(45, 76, n)}
    )
    ageing = 0.05 * (people["age"] - 60)
    visits = simulate(
        Model("healthy->ill, healthy->dead, ill->dead", exact=["dead"]),
        [Weibull(1.4, 11), 0.025, 0.12],
        n,
        visits=lambda rng, n: ScheduledVisits(np.arange(0, 13, 2), 0.95)(rng, n).round(2),
        initial={"healthy": 0.8, "ill": 0.2},
        covariates=people,
        effects={
            "healthy->ill": np.log(2) * (people["smoker"] == "yes"),
            "healthy->dead": ageing,
            "ill->dead": ageing,
        },
        seed=rng,
    )
    # Deaths are rounded up, so that none falls on the visit before it.
    quarter = np.ceil(4 * visits["time"]) / 4
    return visits.assign(time=quarter.where(visits["state"] == "dead", visits["time"]))


def test_the_example_is_what_the_simulator_gives():
    pd.testing.assert_frame_equal(datasets.example(), draw_example())


def test_rounding_left_no_subject_with_two_visits_at_one_time():
    assert not datasets.example().duplicated(["id", "time"]).any()
