"""The log density of a fit in continuous time, as a pure JAX function for any sampler."""

from dataclasses import dataclass, field
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxmsm.arrays import Unchecked
from jaxmsm.core.api import require_float64
from jaxmsm.errors import ModelError
from jaxmsm.fitting.pure import PureLikelihood
from jaxmsm.fitting.runtime import numerics
from jaxmsm.results.at_maximum import fitted_point, maximum_of
from jaxmsm.results.fit import Fit, require_fit
from jaxmsm.results.maximum import Maximum
from jaxmsm.results.sampling import Sampled
from jaxmsm.results.subjects import data_of


@jax.tree_util.register_dataclass
@dataclass(frozen=True, eq=False, repr=False)
class LogDensity:
    """A fit's log-likelihood, less its penalty, plus the log densities of its priors.

    Call it with a vector of the free parameters on their link scales. It is a pytree, so a jitted
    function can take it as an argument, which compiles faster for a large study than closing over
    it.
    """

    _likelihood: PureLikelihood
    # For each run of visits, which chain it is, and whose.
    _runs: tuple[Any, Any]
    _maximum: Maximum = field(metadata={"static": True})
    _sampled: Sampled = field(metadata={"static": True})
    _n_subjects: int = field(metadata={"static": True})

    @property
    def names(self) -> list[str]:
        """The name of each entry. Fixed parameters are left out, and equal ones are there once."""
        return self._sampled.names

    @property
    def point(self) -> np.ndarray:
        """The fit's own estimate. A rate or a variance of zero is at a value as good as zero."""
        return self._sampled.links[self._sampled.rows]

    def __call__(self, vector: Any) -> Array:
        """Give the log density. It is minus infinity where chances of errors would sum past 1."""
        maximum, (vector, values) = self._maximum, self._checked(vector)
        process = maximum.process
        total = self._likelihood(values) - maximum.penalties @ values**2 / 2
        total -= sum(penalty.in_jax(values) for penalty in process.penalties)
        if (prior := maximum.constraints.prior) is not None:
            links = self._sampled.all_links(vector)[prior.rows]
            total += jax.scipy.stats.norm.logpdf(links, prior.means, prior.deviations).sum()
        inside = (values >= process.floors - 1e-6) & (values <= process.ceilings + 1e-6)
        return jnp.where(inside.all() | jnp.isnan(vector).any(), total, -jnp.inf)

    def subjects(self, vector: Any) -> Array:
        """Give each subject's own log-likelihood, unweighted and in order of id."""
        values = self._likelihood.chain_values(self._checked(vector)[1])
        chain, subject = self._runs
        return jax.ops.segment_sum(values[chain], subject, self._n_subjects)

    def _checked(self, vector: Any) -> tuple[Array, Array]:
        require_float64()
        if (vector := jnp.asarray(vector, float)).shape != self.point.shape:
            raise ValueError(
                f"The vector must have shape {self.point.shape}, and not {vector.shape}."
            )
        return vector, self._sampled.vector(vector)

    def __repr__(self) -> str:
        return f"<LogDensity of {len(self.point):,} parameters and {self._n_subjects:,} subjects>"


def log_density(fit: Fit, *, visits: Unchecked = None, devices: Any = None) -> LogDensity:
    """Give the log density of a fit in continuous time, with all its parts, for a sampler.

    It has the fit's `priors`, and any penalty at the strength that the fit chose. A parameter with
    neither has a flat prior on its link scale, which may be improper. It composes with `jit`,
    `grad`, `jvp`, `hessian` and `vmap`, and needs JAX's float64 switched on.

    Parameters
    ----------
    fit : Fit
    visits : Visits or DataFrame, optional
        The fitted data, if the fit was loaded from a file.
    devices : list or int, optional
        Split the subjects over these, as in `fit_parametric`. Under `jax.distributed`, give the
        density to a jitted function as an argument, since JAX cannot close over its shards.

    Returns
    -------
    LogDensity
        A function of one vector, with its `point`, its `names`, and `subjects(vector)`. Give the
        sampler's draws to the fit's `with_draws`.

    Examples
    --------
    >>> import jax, jaxmsm
    >>> fit = jaxmsm.fit_piecewise(jaxmsm.simulation.scenario(1, 100, seed=1), "1->2, 1->3, 2->3")
    >>> density = jaxmsm.log_density(fit)
    >>> density.names
    ['1->2: rate', '1->3: rate', '2->3: rate']
    >>> with jax.enable_x64(True):
    ...     bool(abs(jax.jit(density)(density.point) - fit.log_likelihood) < 1e-6)
    True
    """
    require_fit(fit)
    maximum = maximum_of(fit, "A log density")
    panel, design = data_of(fit, visits)
    if fit._sample.robust:
        raise ModelError(
            "With sampling weights or clusters, the weighted likelihood is no density of the data, "
            "and a sampler would give intervals that are too narrow. Use jaxmsm.bootstrap, or "
            "describe the clusters by `frailty` in place of `cluster`."
        )
    sampled = Sampled.of(maximum)
    with numerics():
        likelihood = fitted_point(fit, panel, design, devices).likelihood
        runs = likelihood.layout.place.share((likelihood.study.member, likelihood.study.subject))
        return LogDensity(PureLikelihood.of(likelihood), runs, maximum, sampled, len(panel.ids))
