"""Independent computations for small problems: every path, and the paper's formulas as printed."""

import itertools
from functools import reduce

import numpy as np
import pandas as pd

import jaxmsm


def random_study(seed, exact=True, sets=True):
    """Draw a four-state model without loops, and a few subjects' visits on whole-number times."""
    rng = np.random.default_rng(seed)
    pairs = list(itertools.combinations("abcd", 2))
    # Always four transitions among four states, so that the tests share compiled kernels.
    chosen = []
    while len(set(itertools.chain(*chosen))) < 4:
        chosen = [pairs[i] for i in rng.permutation(6)[:4]]
    timed = [s for s in "bcd" if exact and rng.random() < 0.3 and any(s == h for _, h in chosen)]
    groups = {g + h: [g, h] for g, h in pairs if g not in timed and h not in timed} if sets else {}
    model = jaxmsm.Model(chosen, exact=timed, state_sets=groups)
    rows = []
    for subject in range(12):
        first = rng.integers(0, 3)
        state = rng.choice([g for g, _ in chosen])
        rows.append((subject, first, state))
        for time in range(first + 1, 6):
            exits = [h for g, h in chosen if g == state]
            if not exits:
                break
            moved = rng.random() < 0.4
            state = rng.choice(exits) if moved else state
            if (
                (moved and state in timed)
                or time == 5
                or state in model.absorbing
                or rng.random() < 0.5
            ):
                names = [name for name in groups if state in name and rng.random() < 0.2]
                rows.append((subject, time, names[0] if names else state))
    visits = pd.DataFrame(rows, columns=["id", "time", "state"])
    return visits.assign(weight=rng.uniform(0.5, 2, 12)[visits["id"]]), model


def matrices(jumps, model):
    out = np.zeros((len(jumps), len(model.states), len(model.states)))
    out[:, model.sources, model.targets] = jumps
    diagonal = np.arange(len(model.states))
    out[:, diagonal, diagonal] = 1 - out.sum(axis=2)
    return out


def by_enumeration(visits, model, times, matrices_at):
    """Give each subject's log-likelihood and the weighted expected moves, summing over all paths.

    ``matrices_at(row)`` gives the bins' matrices that hold from that row's visit to the next.
    """
    n = len(model.states)
    exact = [model.index(state) for state in model.exact]
    values, moves = [], np.zeros((len(times) - 1, n, n))
    for _, rows in visits.groupby("id"):
        at = np.searchsorted(times, rows["time"])
        paths = np.array(list(itertools.product(range(n), repeat=at[-1] - at[0] + 1)))
        chance, named = np.ones(len(paths)), {}
        for k, label in zip(at, rows["state"], strict=True):
            members = [model.index(s) for s in model.state_sets.get(label, [label])]
            chance *= np.isin(paths[:, k - at[0]], members)
            named[k] = members
        for j, (_, row) in enumerate(rows.iloc[:-1].iterrows()):
            own = matrices_at(row)
            for k in range(at[j], at[j + 1]):
                g, h = paths[:, k - at[0]], paths[:, k - at[0] + 1]
                unseen_entry = (g != h) & np.isin(h, exact) & (k + 1 not in named)
                chance *= own[k, g, h] * ~unseen_entry
        values.append(np.log(chance.sum()))
        for k in range(at[0], at[-1]):
            cells = (paths[:, k - at[0]], paths[:, k - at[0] + 1])
            np.add.at(moves[k], cells, rows["weight"].iloc[0] * chance / chance.sum())
    return np.array(values), moves


def by_the_paper(visits, model, times, jumps):
    """Give the expected moves and numbers at risk, by the paper's E-step for each bin in turn."""
    n, own = len(model.states), matrices(jumps, model)
    moves, at_risk = np.zeros((len(jumps), n, n)), np.zeros((len(jumps), n))

    def product(first, last):
        return reduce(np.matmul, own[first:last], np.eye(n))

    for _, rows in visits.groupby("id"):
        seen = [
            (np.searchsorted(times, t), model.index(s)) for t, s in rows[["time", "state"]].values
        ]
        for (left, a), (right, b) in itertools.pairwise(seen):
            timed = model.states[b] in model.exact
            entry = own[right - 1][:, b] * (np.arange(n) != b)

            def ahead(k, timed=timed, entry=entry, right=right, b=b):
                if timed and k < right:
                    return product(k, right - 1) @ entry
                return product(k, right)[:, b]

            for k in range(left, right):
                behind = product(left, k)[a] / ahead(left)[a]
                at_risk[k] += behind * ahead(k)
                moves[k] += behind[:, None] * own[k] * ahead(k + 1)
    return moves[:, model.sources, model.targets], at_risk
