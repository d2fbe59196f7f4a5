"""The distribution of a measurement, given the true state.

JAX is imported only when a density is computed, so that a model is quick to make.
"""

import re
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any, ClassVar

import numpy as np

from jaxmsm.errors import ModelError
from jaxmsm.model.labels import listed, quoted, suggestion, text_of

_KNOWN: dict[str, type["Distribution"]] = {}
_LINKS = {"identity", "log", "logit"}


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


def _moments(y: np.ndarray, weights: np.ndarray) -> tuple[float, float]:
    mean = float(np.average(y, weights=weights))
    variance = np.average((y - mean) ** 2, weights=weights)
    return mean, float(np.sqrt(variance + 0.01 * np.var(y))) or 1.0


def _stats() -> Any:
    from jax.scipy import stats

    return stats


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


class _Poisson(Distribution):
    name, _takes = "poisson", "a count"
    _possible = staticmethod(_is_count)
    links: Mapping[str, str] = {"mean": "log"}

    def log_density(self, y: Any, *parameters: Any) -> Any:
        return _stats().poisson.logpmf(y, *parameters)

    def sample(self, rng: np.random.Generator, *parameters: np.ndarray) -> np.ndarray:
        return np.asarray(rng.poisson(*parameters))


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
            f"{listed(_KNOWN, 12)}, with a number for n, or define a subclass of "
            "jaxmsm.Distribution by that name."
        )
    return _KNOWN[name]()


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
        name = str(getattr(given, "name", given))
        name = name if name in _KNOWN else " ".join(name.replace("_", " ").lower().split())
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
