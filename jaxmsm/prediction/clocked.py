"""The curves of a process with exact stays, whose hazards depend on the time since a dated entry.

They are `HiddenCurves` that walk by `renewal.follow`, and not by a product of matrices.
"""

from dataclasses import dataclass

import numpy as np

from jaxmsm.errors import ConvergenceWarning, warn
from jaxmsm.fitting.halving import halve_until
from jaxmsm.prediction import renewal
from jaxmsm.prediction.continuous import Mesh
from jaxmsm.prediction.exponentials import finite_exp, those_who_stay, while_staying
from jaxmsm.prediction.hidden import HiddenCurves
from jaxmsm.prediction.stepwise import Ask, discounted, require_no_ageing

# The change in a probability on halving the cells: that aimed at, and that which is warned of.
TOLERANCE, _TOO_ROUGH = 1e-4, 1e-3
MOST_CELLS = 1200
# Everyone's stay starts at once, so the first cells are short: these shares of the time asked for.
FIRST_CELLS = np.union1d(np.geomspace(1e-4, 0.1, 14), np.linspace(0.1, 1, 16))[:-1]


@dataclass(frozen=True, eq=False)
class ClockedCurves(HiddenCurves):
    def _chains(self, subjects: slice, start: float, mesh: Mesh) -> renewal.Chains:
        widths = mesh.weights.sum(axis=0)
        rates = finite_exp(self._logs(mesh.nodes.ravel(), subjects)).T
        rates = rates.reshape(*rates.shape[:2], *mesh.nodes.shape) * (mesh.weights / widths)
        logs = np.log(rates.sum(axis=2) + 1e-300).swapaxes(1, 2).repeat(self._width, axis=2)
        edges = np.tile(start + np.append(0.0, np.cumsum(widths))[:, None], logs.shape[2])
        return renewal.Chains(self.process, self.vector, *self._of_chains(subjects), edges, logs)

    def _walk(self, start: float, times: np.ndarray, ask: Ask) -> tuple[np.ndarray, np.ndarray]:
        require_no_ageing(self._held, times.max(initial=start) - start)
        return self._walk_on(start, self._mesh(start, times), ask)

    def _walk_on(self, start: float, mesh: Mesh, ask: Ask) -> tuple[np.ndarray, np.ndarray]:
        space, size = self.process.space, len(self.model.states)
        widths, first = mesh.weights.sum(axis=0), self._cohort(start).first
        chances, sums = np.zeros((2, len(widths) + 1, size, size))
        entries = (
            space.reporting[list(space.targets)] * np.greater_equal(space.transitions, 0)[:, None]
        )
        for who in self._some_subjects() if len(widths) else ():
            chains = self._chains(who, start, mesh)._replace(stopping=ask.stopping)
            found = renewal.follow(chains, first(who), self._stayed(start))
            chances += found.shares.sum(axis=3) @ space.reporting
            sums[1:] += (
                found.moved.sum(axis=3) @ entries
                if ask.entries
                else found.spent.sum(axis=3) @ space.reporting
            )
        rate, chances[0] = ask.discount or 0.0, np.eye(size)
        worth = np.exp(-rate * (np.cumsum(widths) - widths)) * discounted(widths, rate) / widths
        sums[1:] *= worth[:, None, None]
        return chances[mesh.passed], np.cumsum(sums, axis=0)[mesh.passed]

    def _stayed(self, start: float) -> float:
        """Give the time so far in a clocked state, which after a beginning is the first state."""
        return (
            max(start - self._beginning, 0.0)
            if self._prevalent
            else self.conditions.get("stayed", 0.0)
        )

    def _fine_enough(self, start: float, times: np.ndarray) -> Mesh:
        last = times.max(initial=start)
        if last == start:
            return super()._fine_enough(start, times)
        early = start + min(last - start, self.end - self.origin) * FIRST_CELLS
        first = self._cells(start, np.append(times, early)).halved()
        self._require_numbers(first.mesh(times))
        cells, _, error = halve_until(
            lambda cells: self._walk_on(start, cells.mesh(first.edges), Ask())[0],
            lambda coarse, fine: (np.abs(fine - coarse).max(), True),
            first, TOLERANCE, lambda cells: cells.steps.sum() <= MOST_CELLS,
        )  # fmt: skip
        warn_if_rough(error)
        return cells.mesh(times)

    def _followed(
        self, shares: np.ndarray, subjects: slice, start: float, times: np.ndarray, staying: bool
    ) -> np.ndarray:
        mesh, space, each = (
            self._mesh(start, np.maximum(times, start)),
            self.process.space,
            [shares],
        )
        if mesh.weights.size and staying:
            chains = self._chains(subjects, start, mesh)
            ages = (chains.edges - start)[:, None]
            hazards = chains.hazards(slice(None), ages[:-1], ages[1:]) * np.diff(ages, axis=0)
            logs, rows = while_staying(space, hazards[:, :, 0])
            for k in range(logs.shape[1]):
                each.append(those_who_stay(space, each[-1], logs[:, k], rows[:, :, k], self._width))
        elif mesh.weights.size:
            each = [
                *renewal.follow(self._chains(subjects, start, mesh), shares[None], 0.0).shares[:, 0]
            ]
        return np.array(each)[mesh.passed]

    def _by_cell(self, times: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Give the cells' widths, their mean intensities, and how many come before each time."""
        space, start = self.process.space, self._beginning
        mesh = self._mesh(start, np.maximum(times, self.origin))
        of_transitions = np.equal.outer(range(len(self.model.transitions)), space.transitions) * 1.0
        means = np.zeros((mesh.weights.shape[1], len(of_transitions)))
        for who in self._some_subjects() if len(means) else ():
            found = renewal.follow(
                self._chains(who, start, mesh), self._at_beginning(who)[None], 0.0
            )
            # A state that nobody is in has the intensities of those who would enter it.
            few = 1e-200 * self._opening(who)
            moved = found.moved[:, 0] + few[list(space.sources)] * found.on_entry
            moved = (of_transitions @ moved).reshape(*means.shape, -1, self._width).sum(axis=3)
            means += (
                moved
                / self._totals(found.spent[:, 0] + few)[:, self.model.sources]
                @ self.shares[who]
            )
        # Two times that differ by rounding leave a cell in which nobody spends any time.
        widths = mesh.weights.sum(axis=0)
        real = widths > 1e-12 * (abs(start) + np.cumsum(widths))
        return widths[real], means[real], np.append(0, np.cumsum(real))[mesh.passed]

    def cumulative(self, times: np.ndarray) -> np.ndarray:
        widths, means, passed = self._by_cell(np.append(times, self.origin))
        totals = np.cumsum(means * widths[:, None], axis=0)
        totals = np.pad(totals, ((1, 0), (0, 0)))[passed]
        return totals[:-1] - totals[-1]

    def intensities(self, times: np.ndarray) -> np.ndarray:
        """Each follows the line, in the logs, through the two cells that end at its time."""
        found = self.stay_hazards(self.origin, np.zeros(1)).repeat(len(times), axis=0)
        widths, means, passed = self._by_cell(times)
        last = passed[passed > 1] - 1
        onward = (widths[last] / (widths[last] + widths[last - 1]))[:, None]
        found[passed > 1] = means[last] * (means[last] / (means[last - 1] + 1e-300)) ** onward
        return found

    def exit_rates(self, times: np.ndarray) -> np.ndarray:
        rates, means = super().exit_rates(times), np.zeros((len(times), len(self.model.states)))
        for who in self._some_subjects():
            chains = self._chains(who, 0.0, Mesh(times[None], np.ones((1, len(times))), times))
            stays = renewal.mean_stays(chains, self.end - self.origin).swapaxes(0, 1)
            means += self._totals(stays * self._opening(who)) @ self.shares[who]
        rates[:, self.process.clocked] = np.where(means > 1e200, 0.0, 1 / means)[
            :, self.process.clocked
        ]
        return rates


def warn_if_rough(error: float) -> None:
    if not error <= _TOO_ROUGH:
        warn(
            f"The stays are so short beside this time that probabilities may be off by {error:.0e} "
            "or more. Ask for a shorter time.",
            ConvergenceWarning,
        )
