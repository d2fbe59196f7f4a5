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
# The phases; the shapes that a table covers; those at which it is the best; and the shortest stay
# that
# it follows. A search begins with the first, and goes on with another if the shape calls for it.
TABLES = {
    "weibull": [
        (6, (0.35, 2.1), (0.55, 1.75), 0.025),
        (9, (0.2, 0.8), (0.2, 0.55), 0.003),
        (10, (1.2, 2.6), (1.75, 2.15), 0.05),
        (16, (1.6, 3.3), (2.15, 3.3), 0.1),
    ],
    "gamma": [(5, (0.3, 5.0), (0.3, 3.8), 0.02), (12, (2.0, 12.0), (3.8, 12.0), 0.1)],
}
DEGREE, SHAPES, PER_DOUBLING, DOUBLINGS = 4, 13, 4, 17
# A stay that began between two visits is seen through the mean of the survival over such a gap.
OF_MEANS = 3.0


def survival(log_rates: jax.Array, stays: np.ndarray) -> jax.Array:
    """Give it at some stays, and then its mean up to each, for the log exit and onward rates."""
    exits, onward = jnp.split(jnp.exp(log_rates), [len(log_rates) // 2 + 1])
    generator = jnp.diag(onward, 1) - jnp.diag(exits + jnp.append(onward, 0.0))
    first = jax.vmap(jax.scipy.linalg.expm)(generator * stays[:PER_DOUBLING, None, None])
    rows = jax.lax.scan(lambda x, _: (x @ x, x[:, 0]), first, length=len(stays) // PER_DOUBLING)[
        1
    ].reshape(len(stays), -1)
    left = jax.scipy.linalg.solve_triangular(-generator, jnp.ones(len(exits)))
    return jnp.append(rows.sum(axis=1), (left[0] - rows @ left) / stays)


def fit(law: str, phases: int, low: float, high: float, shortest: float) -> np.ndarray:
    """Give the polynomials' coefficients, [rates, powers]."""
    logs = np.linspace(np.log(low), np.log(high), SHAPES)
    shapes, doublings = np.exp(logs)[:, None], DOUBLINGS if low < 1 else 6
    stays = shortest * 2 ** (np.arange(PER_DOUBLING * doublings) / PER_DOUBLING)
    true = stats.weibull_min(shapes) if law == "weibull" else stats.gamma(shapes, scale=1 / shapes)
    wanted = true.sf(stays)
    weights = np.sqrt(np.abs(np.gradient(wanted, axis=1)) / (wanted * (1 - wanted) + 1e-4))
    roots, shares = np.polynomial.legendre.leggauss(200)
    means = sum(
        true.sf(stays * x**4) * 2 * w * x**3 for x, w in zip((roots + 1) / 2, shares, strict=True)
    )
    wanted, weights = np.hstack([wanted, means]), np.hstack([weights, OF_MEANS * weights])
    series = [Chebyshev.basis(k, logs[[0, -1]]) for k in range(DEGREE + 1)]
    is_exit = np.arange(2 * phases - 1) < phases
    basis = (
        np.where(is_exit, logs[:, None], 1.0)[..., None]
        * np.transpose([f(logs) for f in series])[:, None]
    )

    def gaps(log_rates: jax.Array, wanted: jax.Array, weights: jax.Array) -> jax.Array:
        # Fast phases need many steps in time, so they are discouraged.
        excess = jax.nn.softplus(4 * (log_rates - np.log(max(1 / shortest, 2.0 * phases))))
        return jnp.append(weights * (survival(log_rates, stays) - wanted), 5e-4 * excess)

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
    start[phases:, 0] = np.log(
        np.geomspace(0.3 / shortest, 1, phases - 1) if low < 1 else phases / 1.5
    )
    found = least_squares(
        lambda flat: np.append(values(*at(flat)), ridge * flat),
        start.ravel(),
        jacobian,
        max_nfev=300,
    ).x
    distances = np.linalg.norm(values(*at(found))[:, : len(stays)], axis=1)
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
    tables: dict[str, list[dict[str, Any]]] = {law: [] for law in TABLES}
    with jax.enable_x64(True):
        for law, rows in TABLES.items():
            for phases, shapes, best, shortest in rows:
                rates = fit(law, phases, *shapes, shortest).round(8).tolist()
                tables[law].append({"shapes": shapes, "best": best, "rates": rates})
    TABLE.write_text(json.dumps(tables) + "\n")


if __name__ == "__main__":
    main()
