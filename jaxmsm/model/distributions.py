"""The distribution of a measurement, given the true state.

JAX is imported only when a density is computed, so that a model is quick to make.
"""

import re
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any, ClassVar, NamedTuple

import numpy as np

from jaxmsm.errors import ModelError
from jaxmsm.model.labels import listed, quoted, suggestion, text_of

_KNOWN: dict[str, type["Distribution"]] = {}
_LINKS = {"identity", "log", "logit"}
# A parameter of spread that is this far from its start, in the log, has collapsed or run off.
_FARTHEST = 7.0
# An angle may pass a full turn by this much, as 2 pi does when it is rounded to 6.3.
_ROUNDING = 0.02
_LOG_ROOT_2_PI = float(np.log(2 * np.pi)) / 2


class Limits(NamedTuple):
    """How far the search may take a positive parameter, and its status at either end.

    It may go a fixed factor from its start, and in any case to the values that it must ``reach``.
    """

    at_floor: str = ""
    at_ceiling: str = ""
    reach: tuple[float, ...] = ()

    def around(self, log_start: float) -> tuple[float, float]:
        """Give the most that the parameter's log may fall and rise from its start."""
        changes = [-_FARTHEST, _FARTHEST, *(np.log(self.reach) - log_start)]
        return min(changes), max(changes)


class Distribution:
    """A family of distributions for `Model(outcomes=)`. Subclass it to add your own.

    A subclass needs `links` and `log_density`. A saved fit holds its `name` and a few of its
    values, so define the same class again before you load one.

    Attributes
    ----------
    name : str
        By default, that of the class.
    links : dict
        Each parameter's name, with `"identity"`, `"log"` or `"logit"`. Covariates act on the first,
        on that scale, and states that could swap are put in its order.

    Examples
    --------
    >>> import jax, jaxmsm
    >>> class Heavy(jaxmsm.Distribution):
    ...     links = {"centre": "identity", "scale": "log"}
    ...     def log_density(self, y, centre, scale):
    ...         return jax.scipy.stats.t.logpdf(y, 4, centre, scale)
    >>> jaxmsm.Model("well->ill", outcomes={"score": Heavy})
    Model('well->ill', outcomes={'score': 'Heavy'})
    """

    name: str
    links: Mapping[str, str]
    # How many of the parameters take covariates, and what its values may be, in words.
    _regressed = 1
    _takes: ClassVar[str] = "a value with a density"
    # A sentence, with a space before it, on the usual cause of an impossible value.
    _remedy: ClassVar[str] = ""
    # Whether exact zeros have a chance beside the density, and whether the values are angles.
    _atom_at_zero: ClassVar[bool] = False
    _circular: ClassVar[bool] = False

    def __init_subclass__(cls) -> None:
        cls.name = vars(cls).get("name", cls.__name__)
        _KNOWN[cls.name] = cls

    def __eq__(self, other: object) -> bool:
        return type(self) is type(other) and vars(self) == vars(other)

    def __hash__(self) -> int:
        return hash(type(self))

    def log_density(self, y: Any, *parameters: Any) -> Any:
        """Give the log density or the log chance of `y`, in JAX. All arguments broadcast."""
        raise NotImplementedError

    def sample(self, rng: np.random.Generator, *parameters: np.ndarray) -> np.ndarray:
        """Draw one value for each entry of the parameters. Only simulation needs it."""
        raise ModelError(
            f"To simulate it, give the distribution {self.name} a method sample(self, rng, "
            f"{', '.join(self.links)})."
        )

    def start(self, y: np.ndarray, weights: np.ndarray) -> list[float]:
        """Guess the parameters from weighted values: by default their mean and their deviation."""
        mean, sd = _moments(y, weights)
        first, *others = self.links.values()
        inside = {"identity": mean, "log": max(mean, 0.01 * sd), "logit": np.clip(mean, 0.01, 0.99)}
        scale = {"identity": 0.0, "log": sd if first == "identity" else 1.0, "logit": 0.5}
        return [inside[first], *(scale[link] for link in others)]

    def _possible(self, y: np.ndarray) -> np.ndarray:
        import jax

        finite = np.isfinite(y)
        with jax.enable_x64(True):
            start = self.start(y[finite], np.ones(finite.sum())) if finite.any() else None
            return finite if start is None else finite & np.isfinite(self.log_density(y, *start))

    def _spread(self, y: np.ndarray) -> float:
        """Give a natural unit of the first parameter, on its link scale."""
        return float(np.std(y)) if next(iter(self.links.values())) == "identity" else 1.0

    def _limits(self, parameter: str) -> Limits:
        """Give the limits of a parameter that has a log link and no covariates.

        By default it is a spread, and a state gathers on one value as it falls. A "shape" is taken
        to be like a gamma's, and a "size" like a negative binomial's.
        """
        by_name = {"shape": Limits(at_ceiling="collapsed"), "size": Limits()}
        return by_name.get(parameter, Limits(at_floor="collapsed"))

    def _rankings(self, y: np.ndarray) -> list[np.ndarray]:
        """Give the scores by which a start may rank the values. A missing value stays NaN."""
        return [y]

    def _order(self, links: np.ndarray) -> np.ndarray:
        """Sort states that could swap, given their ``links`` [parameters, states]."""
        return np.argsort(links[0])


def _moments(y: np.ndarray, weights: np.ndarray) -> tuple[float, float]:
    mean = float(np.average(y, weights=weights))
    variance = np.average((y - mean) ** 2, weights=weights)
    return mean, float(np.sqrt(variance + 0.01 * np.var(y))) or 1.0


def _positives(y: np.ndarray, weights: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Give the positive values and their weights. A state that has none borrows the others'."""
    return y[y > 0], weights[y > 0] + 1e-9 * weights.mean()


def _stats() -> Any:
    from jax.scipy import stats

    return stats


def _jnp() -> Any:
    import jax.numpy as jnp

    return jnp


def _stirling_error(x: Any) -> Any:
    """Give log Gamma(x) less Stirling's (x - 1/2) log x - x + log(2 pi) / 2.

    Log gammas of large shapes nearly cancel in a density, and their rounding would stall the
    search. With these errors in their place, the large terms cancel on paper.
    """
    from jax.scipy.special import gammaln

    jnp = _jnp()
    direct = gammaln(x) - (x - 0.5) * jnp.log(x) + x - _LOG_ROOT_2_PI
    inverse = 1 / jnp.maximum(x, 40.0)
    return jnp.where(x > 50, inverse / 12 - inverse**3 / 360 + inverse**5 / 1260, direct)


def _median(y: np.ndarray, weights: np.ndarray) -> float:
    order = np.argsort(y)
    below = np.cumsum(weights[order])
    return float(y[order][np.searchsorted(below, below[-1] / 2)])


def wrapped(angles: np.ndarray) -> np.ndarray:
    """Give the same directions in (-pi, pi]."""
    return angles - 2 * np.pi * np.ceil(angles / (2 * np.pi) - 0.5)


def _is_positive(y: np.ndarray) -> np.ndarray:
    return np.isfinite(y) & (y > 0)


def _is_count(y: np.ndarray) -> np.ndarray:
    return np.isfinite(y) & (y >= 0) & (y == np.round(y))


class _Normal(Distribution):
    name, _takes = "normal", "a finite number"
    links: Mapping[str, str] = {"mean": "identity", "sd": "log"}

    def log_density(self, y: Any, *parameters: Any) -> Any:
        return _stats().norm.logpdf(y, *parameters)

    def sample(self, rng: np.random.Generator, *parameters: np.ndarray) -> np.ndarray:
        return rng.normal(*parameters)

    def _possible(self, y: np.ndarray) -> np.ndarray:
        return np.isfinite(y)


class _LogNormal(Distribution):
    name, _takes = "lognormal", "a positive number"
    _possible = staticmethod(_is_positive)
    links: Mapping[str, str] = {"meanlog": "identity", "sdlog": "log"}

    def log_density(self, y: Any, *parameters: Any) -> Any:
        logs = y.__array_namespace__().log(y)
        return _stats().norm.logpdf(logs, *parameters) - logs

    def sample(self, rng: np.random.Generator, *parameters: np.ndarray) -> np.ndarray:
        return rng.lognormal(*parameters)

    def start(self, y: np.ndarray, weights: np.ndarray) -> list[float]:
        return super().start(np.log(y), weights)

    def _spread(self, y: np.ndarray) -> float:
        return float(np.std(np.log(y)))


class _Gamma(Distribution):
    name, _takes = "gamma", "a positive number"
    _remedy = ' For exact zeros, use "zero-inflated gamma".'
    _possible = staticmethod(_is_positive)
    links: Mapping[str, str] = {"mean": "log", "shape": "log"}

    def log_density(self, y: Any, *parameters: Any) -> Any:
        mean, shape = parameters
        return _stats().gamma.logpdf(y, shape, scale=mean / shape)

    def sample(self, rng: np.random.Generator, *parameters: np.ndarray) -> np.ndarray:
        mean, shape = parameters
        return rng.gamma(shape, mean / shape)

    def start(self, y: np.ndarray, weights: np.ndarray) -> list[float]:
        mean, sd = _moments(y, weights)
        return [mean, (mean / sd) ** 2]

    def _limits(self, parameter: str) -> Limits:
        return Limits(at_ceiling="collapsed")


class _ZeroInflatedGamma(Distribution):
    """The mean and the shape are those of the positive values."""

    name, _takes = "zero-inflated gamma", "zero or a positive number"
    _atom_at_zero = True
    links: Mapping[str, str] = {"mean": "log", "shape": "log", "zero share": "logit"}

    def log_density(self, y: Any, *parameters: Any) -> Any:
        mean, shape, zero_share = parameters
        jnp, is_zero = _jnp(), y == 0
        # The gamma is not read at zero, where it would spoil the gradient.
        positive = _Gamma().log_density(jnp.where(is_zero, 1.0, y), mean, shape)
        share = jnp.where(is_zero, zero_share, 1 - zero_share)
        return jnp.log(share) + jnp.where(is_zero, 0.0, positive)

    def sample(self, rng: np.random.Generator, *parameters: np.ndarray) -> np.ndarray:
        mean, shape, zero_share = parameters
        return _Gamma().sample(rng, mean, shape) * rng.binomial(1, 1 - zero_share)

    def start(self, y: np.ndarray, weights: np.ndarray) -> list[float]:
        zero_share = np.clip(np.average(y == 0, weights=weights), 0.02, 0.98)
        return [*_Gamma().start(*_positives(y, weights)), zero_share]

    def _possible(self, y: np.ndarray) -> np.ndarray:
        return _is_positive(y) | (y == 0)

    def _limits(self, parameter: str) -> Limits:
        return Limits(at_ceiling="collapsed", reach=(1e5,))


class _Beta(Distribution):
    """Its variance is mean (1 - mean) / (1 + precision)."""

    name, _takes = "beta", "a number strictly between 0 and 1"
    _remedy = (
        " Divide percentages by 100. Move an exact 0 or 1 inside by half the unit of measurement, "
        'or use "binomial(n)" for a count out of n.'
    )
    links: Mapping[str, str] = {"mean": "logit", "precision": "log"}

    def log_density(self, y: Any, *parameters: Any) -> Any:
        mean, precision = parameters
        jnp, a, b = _jnp(), mean * precision, (1 - mean) * precision
        errors = _stirling_error(precision) - _stirling_error(a) - _stirling_error(b)
        constant = jnp.log(a * b / precision) / 2 - _LOG_ROOT_2_PI + errors
        kernel = a * (jnp.log(y) - jnp.log(mean)) + b * (jnp.log1p(-y) - jnp.log1p(-mean))
        return constant + kernel - jnp.log(y * (1 - y))

    def sample(self, rng: np.random.Generator, *parameters: np.ndarray) -> np.ndarray:
        mean, precision = parameters
        drawn = rng.beta(mean * precision, (1 - mean) * precision)
        # With a small shape a draw can round to 0 or 1, which a fit would refuse.
        return np.clip(drawn, np.finfo(float).tiny, np.nextafter(1.0, 0.0))

    def start(self, y: np.ndarray, weights: np.ndarray) -> list[float]:
        mean, sd = _moments(y, weights)
        return [mean, max(mean * (1 - mean) / sd**2 - 1, 0.5)]

    def _possible(self, y: np.ndarray) -> np.ndarray:
        return (y > 0) & (y < 1)

    def _limits(self, parameter: str) -> Limits:
        return Limits(at_ceiling="collapsed", reach=(0.01, 1e7))


class _StudentT(Distribution):
    name, _takes = "t", "a finite number"
    links: Mapping[str, str] = {"location": "identity", "scale": "log", "df": "log"}

    def log_density(self, y: Any, *parameters: Any) -> Any:
        location, scale, df = parameters
        jnp = _jnp()
        errors = _stirling_error((df + 1) / 2) - _stirling_error(df / 2)
        constant = (df * jnp.log1p(1 / df) - 1) / 2 - _LOG_ROOT_2_PI + errors
        kernel = -(df + 1) / 2 * jnp.log1p(((y - location) / scale) ** 2 / df)
        return constant + kernel - jnp.log(scale)

    def sample(self, rng: np.random.Generator, *parameters: np.ndarray) -> np.ndarray:
        location, scale, df = parameters
        return location + scale * rng.standard_t(df)

    def start(self, y: np.ndarray, weights: np.ndarray) -> list[float]:
        """Use medians, since one outlier can make the moments as large as it likes."""
        location = _median(y, weights)
        deviation = _median(np.abs(y - location), weights)
        return [location, 1.4 * deviation or _moments(y, weights)[1], 5.0]

    def _possible(self, y: np.ndarray) -> np.ndarray:
        return np.isfinite(y)

    def _spread(self, y: np.ndarray) -> float:
        return self.start(y, np.ones(len(y)))[1]

    def _limits(self, parameter: str) -> Limits:
        return Limits(at_floor="collapsed", at_ceiling="infinite" if parameter == "df" else "")


class _VonMises(Distribution):
    """Nothing here may depend on where the circle is cut."""

    name, _takes = "von mises", "an angle in radians, from -2 pi to 2 pi"
    _remedy = " Multiply degrees by pi / 180."
    _circular = True
    links: Mapping[str, str] = {"mean": "identity", "concentration": "log"}

    def log_density(self, y: Any, *parameters: Any) -> Any:
        mean, concentration = parameters
        return _stats().vonmises.logpdf(y - mean, concentration)

    def sample(self, rng: np.random.Generator, *parameters: np.ndarray) -> np.ndarray:
        mean, concentration = parameters
        return wrapped(mean + rng.vonmises(0.0, concentration))

    def start(self, y: np.ndarray, weights: np.ndarray) -> list[float]:
        resultant = np.average(np.exp(1j * y), weights=weights)
        length = np.clip(np.abs(resultant), 0.1, 0.99)
        # This nearly inverts the mean resultant length, I1(concentration) / I0(concentration).
        return [float(np.angle(resultant)), length * (2 - length**2) / (1 - length**2)]

    def _possible(self, y: np.ndarray) -> np.ndarray:
        return np.abs(y) <= 2 * np.pi + _ROUNDING

    def _spread(self, y: np.ndarray) -> float:
        return 1.0

    def _limits(self, parameter: str) -> Limits:
        return Limits(at_ceiling="collapsed", reach=(1e-3, 1e6))

    def _rankings(self, y: np.ndarray) -> list[np.ndarray]:
        """States may differ along the mean direction, or to its left and right."""
        turns = y - np.angle(np.nansum(np.exp(1j * y)))
        # Rounding keeps equal angles tied, wherever the circle is cut.
        return [np.cos(turns).round(12), np.sin(turns).round(12)]

    def _order(self, links: np.ndarray) -> np.ndarray:
        """A circle has no order, so sort by concentration, and any ties by the size of the turn."""
        means, log_concentrations = links
        return np.lexsort((-np.cos(means), log_concentrations.round(6)))


class _Poisson(Distribution):
    name, _takes = "poisson", "a count"
    _possible = staticmethod(_is_count)
    links: Mapping[str, str] = {"mean": "log"}

    def log_density(self, y: Any, *parameters: Any) -> Any:
        return _stats().poisson.logpmf(y, *parameters)

    def sample(self, rng: np.random.Generator, *parameters: np.ndarray) -> np.ndarray:
        return np.asarray(rng.poisson(*parameters))


class _ZeroInflatedPoisson(Distribution):
    """A share of the values is zero, and the rest are Poisson with this mean, zeros included."""

    name, _takes = "zero-inflated poisson", "a count"
    _possible = staticmethod(_is_count)
    links: Mapping[str, str] = {"mean": "log", "zero share": "logit"}

    def log_density(self, y: Any, *parameters: Any) -> Any:
        mean, zero_share = parameters
        jnp = _jnp()
        counted = jnp.log1p(-zero_share) + _stats().poisson.logpmf(y, mean)
        return jnp.where(y == 0, jnp.logaddexp(jnp.log(zero_share), counted), counted)

    def sample(self, rng: np.random.Generator, *parameters: np.ndarray) -> np.ndarray:
        mean, zero_share = parameters
        return np.asarray(rng.poisson(mean) * rng.binomial(1, 1 - zero_share))

    def start(self, y: np.ndarray, weights: np.ndarray) -> list[float]:
        mean = _moments(*_positives(y, weights))[0]
        excess = np.average(y == 0, weights=weights) - np.exp(-mean)
        return [mean, np.clip(excess, 0.05, 0.95)]


class _NegativeBinomial(Distribution):
    """Its variance is mean + mean^2 / size."""

    name, _takes = "negative binomial", "a count"
    _possible = staticmethod(_is_count)
    links: Mapping[str, str] = {"mean": "log", "size": "log"}

    def log_density(self, y: Any, *parameters: Any) -> Any:
        mean, size = parameters
        return _stats().nbinom.logpmf(y, size, size / (size + mean))

    def sample(self, rng: np.random.Generator, *parameters: np.ndarray) -> np.ndarray:
        mean, size = parameters
        return rng.negative_binomial(size, size / (size + mean))

    def start(self, y: np.ndarray, weights: np.ndarray) -> list[float]:
        return [super().start(y, weights)[0], 5.0]

    def _limits(self, parameter: str) -> Limits:
        """A chance is at most 1, so counts cannot collapse."""
        return Limits()


@dataclass(frozen=True)
class _Binomial(Distribution):
    name, _takes = "binomial(n)", "a count up to the number of trials"
    trials: int

    @property
    def links(self) -> Mapping[str, str]:  # type: ignore[override]
        return {"chance": "logit"}

    def log_density(self, y: Any, *parameters: Any) -> Any:
        return _stats().binom.logpmf(y, self.trials, *parameters)

    def sample(self, rng: np.random.Generator, *parameters: np.ndarray) -> np.ndarray:
        return rng.binomial(self.trials, parameters[0])

    def start(self, y: np.ndarray, weights: np.ndarray) -> list[float]:
        return super().start(y / self.trials, weights)

    def _possible(self, y: np.ndarray) -> np.ndarray:
        return _is_count(y) & (y <= self.trials)


@dataclass(frozen=True)
class Categorical(Distribution):
    """Values are positions in ``levels``.

    Each level but the first has its odds against that one.
    """

    name = "categorical"
    _takes = "one of the categories that were fitted"
    levels: tuple[str, ...] = ()

    @property
    def links(self) -> Mapping[str, str]:  # type: ignore[override]
        return {f"odds of {level}": "log" for level in self.levels[1:]}

    @property
    def _regressed(self) -> int:  # type: ignore[override]
        return len(self.levels) - 1

    def log_density(self, y: Any, *parameters: Any) -> Any:
        odds_of_y = (y == 0) + sum(odds * (y == k + 1) for k, odds in enumerate(parameters))
        return odds_of_y.__array_namespace__().log(odds_of_y / (1 + sum(parameters)))

    def sample(self, rng: np.random.Generator, *parameters: np.ndarray) -> np.ndarray:
        odds = np.column_stack([np.ones(len(parameters[0])), *parameters])
        return rng.multinomial(1, odds / odds.sum(axis=1, keepdims=True)).argmax(axis=1)

    def start(self, y: np.ndarray, weights: np.ndarray) -> list[float]:
        counts = np.bincount(y.astype(int), weights, len(self.levels)) + 0.02 * weights.sum()
        return (counts[1:] / counts[0]).tolist()

    def _possible(self, y: np.ndarray) -> np.ndarray:
        return y >= 0


def named(name: str) -> Distribution:
    """Give the distribution of this name."""
    if trials := re.fullmatch(r"binomial ?\( ?([1-9][0-9]*) ?\)", name):
        return _Binomial(int(trials[1]))
    if name not in _KNOWN or _KNOWN[name] is _Binomial:
        raise ModelError(
            f"There is no distribution {quoted(name)}.{suggestion(name, list(_KNOWN))} Choose from "
            f"{listed(_KNOWN, 20)}, with a number for n, or define a subclass of "
            "jaxmsm.Distribution by that name."
        )
    return _KNOWN[name]()


def _as_known(name: str) -> str:
    """Spell a name as its distribution does, whatever its case, spaces, hyphens and underscores."""
    if name in _KNOWN:
        return name
    words = re.sub("[-_]", " ", name).lower().split()
    by_letters = {re.sub("[-_ ]", "", known): known for known in _KNOWN}
    return by_letters.get("".join(words), " ".join(name.replace("_", " ").lower().split()))


def parse(outcomes: Any) -> dict[str, tuple[str, Distribution]]:
    """Check a model's `outcomes`, and give each column its distribution's name and object."""
    if not isinstance(outcomes, Mapping | None):
        raise ModelError(f'outcomes is a dict, such as {{"fev": "normal"}}, not {outcomes!r:.80}.')
    found = {}
    for column, given in (outcomes or {}).items():
        if isinstance(given, Distribution) and vars(given):
            raise ModelError(
                f"The distribution of {quoted(column)} is known by its class alone. Put its "
                "settings in the class, and pass that."
            )
        name = _as_known(str(getattr(given, "name", given)))
        # A later class may have taken the name of the one that is given.
        distribution = given() if isinstance(given, type) else given
        if not isinstance(distribution, Distribution):
            distribution = named(name)
        if not set(getattr(distribution, "links", {"": None}).values()) <= _LINKS:
            raise ModelError(
                f"The distribution {name} needs `links`, from each parameter's name to "
                '"identity", "log" or "logit".'
            )
        found[text_of(column)] = name, distribution
    return found


def is_built_in(distribution: Distribution) -> bool:
    return type(distribution).__module__ == __name__
