"""The likelihood in continuous time by a tight ODE solver. It shares no code with the package."""

from itertools import pairwise

import numpy as np
from scipy.integrate import solve_ivp


def moves(model, rates):
    matrix = np.zeros((len(model.states),) * 2)
    matrix[model.sources, model.targets] = rates
    return matrix


def transition_matrix(model, rates_at, start, end, power=1, unseen=1.0):
    """Solve the forward equation on the clock t^(1 / power), which tames a pole at time 0."""
    size = len(model.states)

    def slope(root, flat):
        root = max(root, 1e-30) if power > 1 else root
        rates = moves(model, rates_at(root**power)) * power * root ** (power - 1)
        return (flat.reshape(size, size) @ (rates * unseen - np.diag(rates.sum(axis=1)))).ravel()

    ends = (start, end) if power == 1 else (start ** (1 / power), end ** (1 / power))
    solution = solve_ivp(slope, ends, np.eye(size).ravel(), "LSODA", rtol=1e-11, atol=1e-15)
    return solution.y[:, -1].reshape(size, size)


def step_matrix(model, rates_at, start, end, state, power=1):
    """Give the chance, or density, of each state at a visit that shows ``state``, from each."""
    unseen = np.array([label not in model.exact for label in model.states])
    matrix = transition_matrix(model, rates_at, start, end, power, unseen)
    return matrix @ moves(model, rates_at(end)) if state in model.exact else matrix


def shown(model, state):
    return np.isin(model.states, list(model.state_sets.get(state, [state])))


def log_likelihood(model, rates, rows, power=1):
    """Give one subject's, for ``rates(time, row)`` and the row of their latest visit."""
    rows = rows.to_dict("records")
    forward = shown(model, rows[0]["state"]).astype(float)
    for row, later in pairwise(rows):
        ends, state = (row["time"], later["time"]), later["state"]
        matrix = step_matrix(model, lambda time, row=row: rates(time, row), *ends, state, power)
        forward = forward @ matrix * shown(model, state)
    return np.log(forward.sum())
