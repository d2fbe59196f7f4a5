"""Fit the Coxian phases that stand in for a Weibull or a gamma stay, and write their table.

    python benchmarks/phase_tables.py    # a few minutes; writes jaxmsm/process/phase_tables.json

Each log rate is a polynomial in u, the log of the shape. The exit rates' polynomials have no
constant term, so the stay is exactly exponential at a shape of 1. All coefficients are fitted at
once, to the survival curves S of a grid of shapes, by least squares with weights dS / (S (1 - S)).
That is Anderson and Darling's distance, which is printed for each shape. A Weibull has a scale of
1, and a gamma a mean of 1.
"""

import json
from pathlib import Path
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from numpy.polynomial import Chebyshev, Polynomial
from scipy import stats
from scipy.optimize import least_squares

TABLE = Path(__file__).resolve().parents[1] / "jaxmsm" / "process" / "phase_tables.json"
# The phases, the least and the greatest shape, and the shape above which the next table is better.
TABLES = {
    "weibull": [(5, 0.3, 2.0, 1.6), (12, 1.0, 3.2, 2.6), (24, 1.5, 4.5, 4.5)],
    "gamma": [(5, 0.3, 5.0, 3.8), (12, 1.0, 12.0, 12.0)],
}
DEGREE, SHAPES, SHORTEST, PER_DOUBLING, DOUBLINGS = 6, 21, 0.02, 6, 14
# Fast phases need many steps in time, so rates above this are discouraged.
FASTEST = 30.0
STAYS = SHORTEST * 2 ** (np.arange(PER_DOUBLING * DOUBLINGS) / PER_DOUBLING)


def survival(log_rates: jax.Array) -> jax.Array:
    """Give it at the `STAYS`, for the log exit rates followed by the log onward rates."""
    exits, onward = jnp.split(jnp.exp(log_rates), [len(log_rates) // 2 + 1])
    generator = jnp.diag(onward, 1) - jnp.diag(exits + jnp.append(onward, 0.0))
    first = jax.vmap(jax.scipy.linalg.expm)(generator * STAYS[:PER_DOUBLING, None, None])
    return jax.lax.scan(lambda x, _: (x @ x, x[:, 0].sum(axis=1)), first, length=DOUBLINGS)[
        1
    ].ravel()


def fit(law: str, phases: int, low: float, high: float) -> np.ndarray:
    """Give the polynomials' coefficients, [rates, powers]."""
    logs = np.linspace(np.log(low), np.log(high), SHAPES)
    shapes = np.exp(logs)[:, None]
    true = stats.weibull_min(shapes) if law == "weibull" else stats.gamma(shapes, scale=1 / shapes)
    wanted = true.sf(STAYS)
    weights = np.sqrt(np.abs(np.gradient(wanted, axis=1)) / (wanted * (1 - wanted) + 1e-4))
    series = [Chebyshev.basis(k, logs[[0, -1]]) for k in range(DEGREE + 1)]
    is_exit = np.arange(2 * phases - 1) < phases
    basis = (
        np.where(is_exit, logs[:, None], 1.0)[..., None]
        * np.transpose([f(logs) for f in series])[:, None]
    )

    def gaps(log_rates: jax.Array, wanted: jax.Array, weights: jax.Array) -> jax.Array:
        excess = jax.nn.softplus(4 * (log_rates - np.log(max(FASTEST, 2.0 * phases))))
        return jnp.append(weights * (survival(log_rates) - wanted), 5e-4 * excess)

    values, slopes = (jax.jit(jax.vmap(f)) for f in (gaps, jax.jacfwd(gaps)))
    # A light penalty keeps the rates smooth where the distance does not decide them.
    ridge = np.tile(2e-5 * np.arange(DEGREE + 1.0) ** 1.5 + 2e-6, len(is_exit))

    def at(flat: np.ndarray) -> tuple[Any, ...]:
        return (basis * flat.reshape(len(is_exit), -1)).sum(axis=2), wanted, weights

    def jacobian(flat: np.ndarray) -> np.ndarray:
        own = np.asarray(slopes(*at(flat)))[..., None] * basis[:, None]
        return np.vstack([own.reshape(-1, len(flat)), np.diag(ridge)])

    start = np.zeros((len(is_exit), DEGREE + 1))
    start[:phases, 0] = np.linspace(-4.0, 2.0, phases)
    start[phases:, 0] = np.log(np.geomspace(10, 1, phases - 1) if low < 1 else phases / 1.5)
    found = least_squares(
        lambda flat: np.append(values(*at(flat)), ridge * flat),
        start.ravel(),
        jacobian,
        max_nfev=300,
    ).x
    distances = np.linalg.norm(values(*at(found))[:, : len(STAYS)], axis=1)
    print(
        law,
        phases,
        *(f"{k:.2f}: {x:.4f}" for k, x in zip(shapes[::2, 0], distances[::2], strict=True)),
        flush=True,
    )
    powers = np.array(
        [np.pad(f.convert(kind=Polynomial).coef, (0, DEGREE - k)) for k, f in enumerate(series)]
    )
    table = found.reshape(len(is_exit), -1) @ powers
    return np.where(
        is_exit[:, None], np.pad(table, ((0, 0), (1, 0))), np.pad(table, ((0, 0), (0, 1)))
    )


def main() -> None:
    with jax.enable_x64(True):
        tables = {
            law: [
                {
                    "shapes": [low, high],
                    "good_to": good,
                    "rates": fit(law, n, low, high).round(8).tolist(),
                }
                for n, low, high, good in rows
            ]
            for law, rows in TABLES.items()
        }
    TABLE.write_text(json.dumps(tables) + "\n")


if __name__ == "__main__":
    main()
