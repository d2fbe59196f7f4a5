"""Illness-death studies with dated deaths, drawn event by event without the package."""

from dataclasses import dataclass

import numpy as np
import pandas as pd

ONSET, DEATH = 0.2, {1: 0.05, 2: 0.25}


@dataclass(frozen=True)
class Clinic:
    """How subjects are followed. Everyone ends with a blank row, unless they die first."""

    chosen: tuple[float, float] = (0.0, 0.0)  # The rate of chosen visits in each living state.
    gap: float = np.inf  # Between scheduled visits.
    named: float = 1.0  # The share of later visits that name their state.
    outcome: bool = False
    error: float = 0.0  # The chance of a wrong record, but at the three in ten that are certain.
    frailty: float = 0.0  # The standard deviation of a centre's log hazard ratio.
    treats: float = 0.0  # The chance that treatment starts at a visit.
    ratios: tuple[float, float] = (1.0, 1.0)  # Of treatment, for onset and for death.
    latest_entry: float = 0.0
    closes: float | None = None  # Otherwise, each is followed for five to eight years.

    def study(self, n: int, seed: int) -> pd.DataFrame:
        rng = np.random.default_rng(seed)
        risks = np.exp(rng.normal(0, self.frailty, n // 10 + 1))
        return pd.DataFrame(
            {"id": k, "centre": k // 10} | row
            for k in range(n)
            for row in self._history(risks[k // 10], rng)
        )

    def _history(self, risk, rng):
        time, born = rng.uniform(0, self.latest_entry), -rng.uniform(40, 70)
        end, due = self.closes or time + rng.uniform(5, 8), time + self.gap
        state, treated = 1, 0

        def row(shown, scheduled, certain=False, measured=False):
            marker = rng.normal(2.0 * state, 1) if measured and self.outcome else np.nan
            marks = {"scheduled": scheduled, "true_state": certain, "y": marker}
            return {"time": time, "state": shown, "treated": treated, "age": time - born} | marks

        yield row(1, True, True, True)
        while True:
            onset = ONSET * (state == 1) * risk * self.ratios[0] ** treated
            death = DEATH[state] * risk * self.ratios[1] ** treated
            rates = np.array([onset, death, self.chosen[state - 1]])
            time += rng.exponential(1 / rates.sum())
            if time >= end and due >= end:
                time = end
                yield row(None, True)
                return
            scheduled = time >= due
            if scheduled:
                time, due = due, due + self.gap
            elif (event := rng.choice(3, p=rates / rates.sum())) == 0:
                state = 2
                continue
            elif event == 1:
                yield row(3, False)
                return
            treated = max(treated, int(rng.random() < self.treats))
            certain = rng.random() < 0.3
            shown = 3 - state if not certain and rng.random() < self.error else state
            yield row(shown if rng.random() < self.named else None, scheduled, certain, True)
