"""Carry probabilities through time, where some states' hazards depend on the time since entry.

This solves the Markov renewal equations on a grid of cells. Those who are in a *clocked* state are
kept in *cohorts*, by the cell in which they entered it. In each cell,

1. every cohort loses what its own cumulative hazard says, and the losses arrive evenly;
2. those arrivals, and all who are in other states, move on as a Markov process does;
3. any of them who end the cell in a clocked state are a new cohort, entered at its middle.

The error falls as the square of the cells' width, or more slowly where a hazard is infinite on
entry. The work grows as the square of their number. The axis of the chains comes last throughout.
"""

from typing import NamedTuple

import numpy as np

from jaxmsm.arrays import chunks
from jaxmsm.prediction.exponentials import exponentials, finite_exp, stack_of
from jaxmsm.process.process import Process
from jaxmsm.process.roles import Given

# A newcomer's hazard is averaged over these shares of a cell, which may be far longer than a stay.
_NEWCOMERS = np.append(0.0, 0.5 ** np.arange(12, -0.5, -0.5))
_GAUSS = 0.5 + np.array([-0.5, 0.5]) / np.sqrt(3)
_NUMBERS_AT_ONCE = 2**16


class Chains(NamedTuple):
    """Some subjects at some values of any random effect, on a grid that each may have its own of.

    Attributes
    ----------
    columns : [chains, columns]
    edges : [cells + 1, chains]
    log_rates : [transitions, cells, chains]
        The logs of the mean intensities in each cell, before any part has acted on them.
    stopping
        The states that nobody is to leave.
    """

    process: Process
    vector: np.ndarray
    columns: np.ndarray
    given: Given
    edges: np.ndarray
    log_rates: np.ndarray
    stopping: tuple[int, ...] = ()

    def hazards(self, cells: slice, lower: np.ndarray, upper: np.ndarray) -> np.ndarray:
        """Give the hidden moves' mean rates between two times in the state, [cells, some, chains].

        The result has the moves as a first axis.
        """
        process, (_, count, chains) = self.process, upper.shape
        logs = self.log_rates[:, cells].repeat(count, axis=1)
        stayed = np.array([lower, upper]).reshape(2, -1, chains)
        logs = process.in_hidden_states(self.vector, logs, self.columns, self.given, stayed)[0]
        sources = np.array(process.space.reported)[list(process.space.sources)]
        rates = finite_exp(logs) * ~np.isin(sources, self.stopping)[:, None, None]
        return rates.reshape(-1, *upper.shape)


class Followed(NamedTuple):
    """What becomes of some shares, each of which is [rows, hidden states, chains].

    Attributes
    ----------
    shares : [cells + 1, rows, hidden, chains]
    spent : [cells, rows, hidden, chains]
        The time spent in each state in each cell.
    moved : [cells, rows, moves, chains]
        The expected number of each move in each cell.
    on_entry : [cells, moves, chains]
        The rates of the moves among those who have just entered.
    """

    shares: np.ndarray
    spent: np.ndarray
    moved: np.ndarray
    on_entry: np.ndarray


def follow(chains: Chains, first: np.ndarray, stayed: np.ndarray | float) -> Followed:
    """Follow the shares ``first``, who have ``stayed`` so long if their state is clocked."""
    space, edges, widths = chains.process.space, chains.edges, np.diff(chains.edges, axis=0)
    sources, count = np.array(space.sources), len(widths)
    clocked = np.flatnonzero(np.isin(space.reported, chains.process.clocked))
    exits = np.flatnonzero(np.isin(sources, clocked))
    origin = np.searchsorted(clocked, sources[exits])
    leaving = np.equal.outer(range(len(clocked)), origin) * 1.0
    arriving = np.equal.outer(range(len(space.reported)), np.array(space.targets)[exits]) * 1.0

    on_entry, early = _of_newcomers(chains, widths)
    early = early[exits] * _mean_survival(np.tensordot(leaving, early[exits], 1))[origin]
    moving = arriving - np.equal.outer(range(len(arriving)), sources[exits])
    generators = stack_of(space, on_entry * widths)
    matrices, means = (np.moveaxis(x, 2, 0) for x in exponentials(generators, np.zeros(1)))

    entered = np.vstack([edges[0] - stayed, edges[:-1] + widths / 2])
    cohorts = np.zeros((len(first), len(clocked), count + 1, first.shape[-1]))
    shares, others = np.zeros((2, count + 1, *first.shape))
    lost, lost_early = np.zeros((2, count, len(first), len(exits), first.shape[-1]))
    spent = np.zeros((count, *first.shape))
    shares[0] = others[0] = first
    for cells in chunks(count, _NUMBERS_AT_ONCE // entered.size):
        ages = edges[cells.start : cells.stop + 1, None] - entered[: min(cells.stop, count)]
        hazards = chains.hazards(cells, ages[:-1], ages[1:])[exits] * widths[cells, None]
        totals = np.tensordot(leaving, hazards, 1)
        kept, stays = np.exp(-totals), _mean_survival(totals)
        losses = hazards * stays[origin]
        for k, n in enumerate(range(count)[cells]):
            cohorts[:, :, n], others[n][:, clocked] = others[n][:, clocked], 0.0
            there = cohorts[:, :, : n + 1]
            lost[n] = np.einsum("rmju,mju->rmu", there[:, origin], losses[:, k, : n + 1])
            spent[n][:, clocked] = np.einsum("rcju,cju->rcu", there, stays[:, k, : n + 1])
            there *= kept[:, k, : n + 1]
            others[n + 1] = np.einsum("riu,iju->rju", others[n], matrices[n])
            others[n + 1] += np.einsum("riu,iju->rju", arriving @ lost[n], means[n])
            shares[n + 1] = others[n + 1]
            shares[n + 1][:, clocked] += there.sum(axis=2)
            lost_early[n] = others[n + 1][:, sources[exits]] * early[:, n]
            others[n + 1] += moving @ lost_early[n]

    # Those who arrive evenly have, on average, the later part of the cell before them.
    later = sum(s * exponentials(s * generators, np.zeros(1))[1] for s in _GAUSS) / 2
    of_others = np.einsum("nriu,niju->nrju", others[:-1], means)
    of_others += np.einsum("nriu,ijnu->nrju", arriving @ lost, later)
    moved = of_others[:, :, sources] * (on_entry * widths).swapaxes(0, 1)[:, None]
    moved[:, :, exits] += lost + lost_early
    spent = (spent + of_others) * widths[:, None, None]
    return Followed(shares, spent, moved, on_entry.swapaxes(0, 1))


def _mean_survival(hazards: np.ndarray) -> np.ndarray:
    """Give the mean chance of staying through a step, in which a constant rate has this sum."""
    hazards = np.maximum(hazards, 1e-300)
    return -np.expm1(-hazards) / hazards


def _of_newcomers(chains: Chains, widths: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Give the moves' rates among those who arrive evenly in each cell, [moves, cells, chains].

    Give also the hazard that a cohort still owes, if it is to count as entered at the middle. Where
    a hazard falls, one who enters then meets more of it than the arrivals do on average.
    """
    ages, sources = widths[:, None] * _NEWCOMERS[:, None], chains.process.space.sources
    rates = chains.hazards(slice(None), ages[:, :-1], ages[:, 1:])
    same_state = np.equal.outer(sources, sources) * 1.0
    hazards = np.tensordot(same_state, rates, 1) * np.diff(ages, axis=1)
    before = np.cumsum(np.pad(hazards[:, :, :-1], ((0, 0), (0, 0), (1, 0), (0, 0))), axis=2)
    # The time that they spend at each age: few arrive early enough for the later ones.
    steps, middles = np.diff(_NEWCOMERS), (_NEWCOMERS[1:] + _NEWCOMERS[:-1]) / 2
    weights = np.exp(-before) * _mean_survival(hazards) * (steps * (1 - middles))[:, None]
    on_entry = (weights * rates).sum(axis=2) / weights.sum(axis=2)
    # What is owed to first order is scaled, within reason, to make the chance of staying exact.
    owed = np.maximum((steps * ((middles < 0.5) - (1 - middles))) @ rates * widths, 0.0)
    met = -np.log(_mean_survival(np.tensordot(same_state, on_entry, 1) * widths))
    exactly = hazards[:, :, middles < 0.5].sum(axis=2) - met
    in_all = np.tensordot(same_state, owed, 1)
    return on_entry, owed * np.clip(exactly, 0.0, 2 * in_all) / (in_all + 1e-300)


def mean_stays(chains: Chains, typical: float) -> np.ndarray:
    """Give each hidden state's mean stay at each cell's rates, [hidden, cells, chains].

    It is right for the clocked states, whose stays are within eight digits of a ``typical`` time.
    """
    space, shape = chains.process.space, chains.log_rates.shape[1:]
    ages = np.append(0.0, np.geomspace(1e-8, 1e8, 6000)) * typical
    ends = (
        np.broadcast_to(x[:, None], (shape[0], len(x), shape[1])) for x in (ages[:-1], ages[1:])
    )
    leaving = np.equal.outer(range(len(space.reported)), space.sources) * 1.0
    hazards = np.tensordot(leaving, chains.hazards(slice(None), *ends), 1) * np.diff(ages)[:, None]
    staying = np.exp(-np.cumsum(np.pad(hazards, ((0, 0), (0, 0), (1, 0), (0, 0))), axis=2))
    means = (staying[:, :, :-1] * _mean_survival(hazards) * np.diff(ages)[:, None]).sum(axis=2)
    return np.where(staying[:, :, -1] < 1e-12, means, 1e300)
