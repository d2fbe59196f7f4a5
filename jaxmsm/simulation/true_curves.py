"""The true intensities and probabilities of a scenario, from Kolmogorov's forward equation."""

import numpy as np

from jaxmsm.model.arguments import as_initial
from jaxmsm.prediction.curves import Curves
from jaxmsm.prediction.prediction import Prediction
from jaxmsm.prediction.stepwise import Ask
from jaxmsm.simulation.hazards import Times, Weibull
from jaxmsm.simulation.scenarios import END, Preset, preset


def truth(number: int) -> Prediction:
    """Give the true curves of one of the six scenarios.

    Parameters
    ----------
    number : int
        The scenario, as in `scenario`.

    Returns
    -------
    Prediction
        It has the prediction tables and plots of a fit, at any time from 0, and the scenario's
        model as ``.model``.

    Examples
    --------
    >>> truth(1).state_probabilities([5]).round(3)
       time  state  estimate
    0   5.0      1     0.472
    1   5.0      2     0.268
    2   5.0      3     0.259
    """
    chosen = preset(number)
    return Prediction(chosen.model, _TrueCurves(chosen))


class _TrueCurves(Curves):
    """The `Curves` of a scenario, whose hazards are all Weibull with a shape of 1/2 or more."""

    origin, end, steps, risk_sets = 0.0, END, False, None

    def __init__(self, chosen: Preset) -> None:
        self.model = chosen.model
        self.hazards = [h if isinstance(h, Weibull) else Weibull(1, 1 / h) for h in chosen.hazards]
        self.initial = as_initial(chosen.model, chosen.initial)
        self.default_times = np.arange(10 * END + 1) / 10

    def cumulative(self, times: Times) -> Times:
        return np.stack([hazard(times) for hazard in self.hazards], axis=-1)

    def _walk(self, start: float, times: Times, ask: Ask) -> tuple[Times, Times]:
        """Give P(start, t), and the discounted integral that is asked for."""
        from scipy.integrate import solve_ivp

        size = len(self.model.states)
        shapes, scales = np.array([(h.shape, h.scale) for h in self.hazards]).T

        # In the square root of time, a hazard that is infinite at 0 becomes smooth.
        def slope(root: float, flat: Times) -> Times:
            rates = np.zeros((size, size))
            rates[self.model.sources, self.model.targets] = (
                2 * shapes * root ** (2 * shapes - 1) / scales**shapes
            ) * ~np.isin(self.model.sources, ask.stopping)
            matrix = flat.reshape(2, size, size)[0]
            generator = rates - np.diag(rates.sum(axis=1))
            worth = np.exp(-(ask.discount or 0.0) * (root**2 - start))
            return np.ravel(
                [matrix @ generator, worth * (matrix @ rates if ask.entries else 2 * root * matrix)]
            )

        first = np.sqrt(max(start, 0))
        roots = np.sqrt(np.maximum(times, 0))
        solution = solve_ivp(
            slope,
            (first, roots.max(initial=first + 1)),
            np.ravel([np.eye(size), np.zeros((size, size))]),
            # Far out, the equation is stiff.
            method="DOP853" if times.max(initial=0) <= 4 * END else "LSODA",
            dense_output=True,
            rtol=1e-12,
            atol=1e-14,
        )
        values = solution.sol(roots).T if roots.size else np.empty(0)
        values = np.maximum(values, 0).reshape(len(roots), 2, size, size)
        return values[:, 0], values[:, 1]
