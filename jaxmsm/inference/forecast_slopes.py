"""The derivatives of every subject's forecasts, in one pass for each time and state.

Suppose that a subject were seen in state s at the time ahead, and let l[s] be the log-likelihood of
their chain with that record added. The forecast is p = softmax(l), so its gradient is

    dp[s] = p[s] (dl[s] - sum of p[r] dl[r] over the states r)

One pass gives dl[s] for all chains at once. Differences would take a pass for each parameter.
"""

from dataclasses import replace

import numpy as np
from scipy.special import softmax

from jaxmsm.fitting import passes
from jaxmsm.fitting.blocks import PlacedBlock
from jaxmsm.fitting.likelihood import Likelihood
from jaxmsm.fitting.passes import Which


def suits(likelihood: Likelihood, n_times: int, follow_up: tuple[float, float]) -> bool:
    """Tell whether `slopes` is right for these subjects, and takes fewer passes than differences.

    Outside the ``follow_up``, a fit's predictions do not follow the terms of its likelihood.
    """
    process, pieces = likelihood.process, likelihood.study.pieces
    inside = follow_up[0] <= pieces.left.min() and pieces.right.max() <= follow_up[1]
    fewer = n_times * len(process.model.states) < len(process.start)
    one_pass = likelihood.separable and not process.clocked
    return bool(inside and fewer and one_pass and process.linear)


def slopes(likelihood: Likelihood, vector: np.ndarray, times: np.ndarray) -> np.ndarray:
    """Give [subjects, times, states, values], at the distinct ``times`` that the study looks to."""
    study, layout, panel = likelihood.study, likelihood.layout, likelihood.study.panel
    states = np.arange(len(study.process.model.states))

    # Find the piece that ends at each subject's times, or -1 if their state is certain then.
    in_doubt = panel.states[panel.last].sum(axis=1) > 1
    piece = np.where(in_doubt, study.piece_at[panel.last], -1)[:, None].repeat(len(times), 1)
    piece[study.ahead.subject, np.searchsorted(times, study.ahead.time)] = study.ahead.piece
    subject, time = np.nonzero(piece >= 0)
    chain = study.pieces.chain[piece[subject, time]]
    ends_at = np.zeros((len(times), layout.steps.sum() + 1), dtype=bool)
    ends_at[time, np.cumsum(layout.steps)[piece[subject, time]] - 1] = True

    def of_block(placed: PlacedBlock) -> tuple[np.ndarray, np.ndarray]:
        inputs = placed.inputs(vector)
        rows = np.empty((len(placed.chains), len(times), len(states), 1 + len(vector)))
        for k, state in np.ndindex(len(times), len(states)):
            ruled_out = ends_at[k, placed.step] & (states != state)[:, None]
            seen = placed.data._replace(allowed=placed.data.allowed & ~ruled_out)
            found = replace(placed, data=seen).run(inputs)
            of_pass = (vector, Which()), placed.terms, placed.chains, found
            rows[:, k, state] = placed.compute(passes.by_chain, *of_pass)[:, : 1 + len(vector)]
        real = placed.chains >= 0
        return placed.chains[real], _of_softmax(rows[real, ..., :1], rows[real, ..., 1:])

    with_gradients = replace(study, process=replace(study.process, predicting=False))
    blocks = replace(layout, study=with_gradients).make_blocks()
    chains, by_chain = map(np.concatenate, zip(*layout.place.map(of_block, blocks), strict=True))
    order = np.argsort(chains)
    found = np.zeros((*piece.shape, len(states), len(vector)))
    found[subject, time] = by_chain[order[np.searchsorted(chains[order], chain)], time]
    return found


def _of_softmax(logs: np.ndarray, scores: np.ndarray) -> np.ndarray:
    """Give the gradient of the softmax over the states, on the last axis but one."""
    chances = softmax(logs, axis=-2)
    weighted = chances * np.where(chances > 0, scores, 0.0)
    return np.asarray(weighted - chances * weighted.sum(axis=-2, keepdims=True))
