"""What users say of parameters by name: `fixed`, `equal`, `priors` and `init`.

Users speak of the named parameters, on their link scales, and the search moves the parts' values.
The two are related by `Process.on_links`, which need not be linear: a Weibull's rate depends on its
shape, and an error rate on the other errors of its state. Fixed and equal parameters are equations

    C on_links(vector) = target

Each equation makes one value *dependent*. Newton's method solves for those, whenever the search has
moved the free ones.
"""

import re
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from difflib import get_close_matches
from functools import cached_property
from numbers import Real
from typing import Self

import numpy as np
from scipy.sparse.csgraph import connected_components

from jaxmsm.arrays import Ints, Unchecked
from jaxmsm.errors import ModelError
from jaxmsm.model.labels import listed, quoted
from jaxmsm.process.links import LINKS
from jaxmsm.process.part import ZERO, Saved
from jaxmsm.process.process import Process

_STEP, _SECOND_STEP, _MOST_SOLVING = 1e-5, 1e-3, 60


def natural(process: Process, links: np.ndarray) -> np.ndarray:
    """Take the named parameters from their link scales to those on which users see them."""
    with np.errstate(over="ignore"):
        return np.select(
            [process.links == name for name in LINKS], [x.inverse(links) for x in LINKS.values()]
        )


def slopes_along(process: Process, vectors: np.ndarray, directions: np.ndarray) -> np.ndarray:
    """Give the named parameters' slopes, on their link scales: [..., directions, parameters]."""
    up, down = (process.on_links(vectors[..., None, :] + h * directions) for h in (_STEP, -_STEP))
    with np.errstate(invalid="ignore"):  # A chance that is fixed at 0 has an infinite logit.
        return np.where(up == down, 0.0, up - down) / (2 * _STEP)


def jacobian(
    process: Process, vectors: np.ndarray, among: Ints | slice = slice(None)
) -> np.ndarray:
    """Give their slopes in some of the values, or in all."""
    return slopes_along(process, vectors, np.eye(vectors.shape[-1])[among])


def bending(process: Process, vector: np.ndarray, weights: np.ndarray) -> np.ndarray:
    """Give the Hessian of ``weights @ on_links(vector)``."""
    rows, total = np.flatnonzero(weights), np.zeros((len(vector),) * 2)
    among = np.flatnonzero(jacobian(process, vector)[:, rows].any(axis=1))
    for k in among:
        step = _SECOND_STEP * np.eye(len(vector))[k]
        up, down = jacobian(process, np.array([vector + step, vector - step]), among)[..., rows]
        total[k, among] = (up - down) @ weights[rows] / (2 * _SECOND_STEP)
    return (total + total.T) / 2


def locate(names: Sequence[str], name: object, argument: str, patterns: bool = False) -> list[int]:
    """Give the positions of a name, whatever its spaces. A pattern may hold ``*``."""
    if name in names:
        found = [k for k, other in enumerate(names) if other == name]
    else:
        # A tab marks the colon after the transition, so "*: sex" cannot match "1->2: age:sex".
        marked = (other.replace(": ", "\t", 1).replace(" ", "") for other in names)
        text = "".join(str(name).split())
        pattern = re.escape(text).replace(":", "[:\t]")
        if patterns:
            pattern = pattern.replace(r"\*", "[^\t]*" if ":" in text else ".*")
        found = [k for k, other in enumerate(marked) if re.fullmatch(pattern, other)]
    if not found:
        raise ModelError(
            f"{quoted(name)} in `{argument}` is not a parameter of this model. The nearest are "
            f"{listed(get_close_matches(str(name), names, 3, 0.0))}. A fit's estimates() has all."
        )
    if len(found) > 1 and not (patterns and "*" in str(name)):
        raise ModelError(f"{quoted(name)} could be {listed(names[k] for k in found)}. Give one.")
    return found


@dataclass(frozen=True, eq=False)
class Constraints:
    """Fixed values and priors by name, and groups of equal names. All are as JSON can hold them."""

    process: Process
    fixed: Mapping[str, float] = field(default_factory=dict)
    equal: Sequence[Sequence[str]] = ()
    priors: Mapping[str, Sequence[float]] = field(default_factory=dict)

    @classmethod
    def of(
        cls,
        process: Process,
        fixed: Unchecked = None,
        equal: Unchecked = None,
        priors: Unchecked = None,
    ) -> Self:
        """Check a user's arguments, and spell each name as the model does."""
        names = process.names

        def name_of(name: object, argument: str) -> str:
            return names[locate(names, name, argument)[0]]

        for given, example in (
            (fixed, 'fixed={"1->2: sex": 0}'),
            (priors, 'priors={"*: sex": (0, 1)}'),
        ):
            if not (given is None or hasattr(given, "items")):
                raise ModelError(f"Give a dict by name, such as {example}, and not {given!r:.80}.")
        groups = [] if equal is None else equal
        if not _is_list(groups) or not all(_is_list(group) and len(group) > 1 for group in groups):
            raise ModelError(
                'equal is a list of groups, each of two names or more, such as [["1->3: rate", '
                f'"2->3: rate"]], and not {equal!r:.80}.'
            )
        values: dict[str, float] = {}
        for given, value in ({} if fixed is None else fixed).items():
            _on_link(process, name := name_of(given, "fixed"), value)
            if values.setdefault(name, float(value)) != value:
                raise ModelError(f"{quoted(name)} is fixed twice, at different values. Keep one.")
        groups = [[name_of(name, "equal") for name in group] for group in groups]
        found = cls(process, values, groups)
        found = replace(found, priors=found._read_priors({} if priors is None else priors))
        found.start  # noqa: B018  (It refuses equations that cannot all hold.)
        return found

    def to_dict(self) -> Saved:
        return {"fixed": dict(self.fixed), "equal": list(self.equal), "priors": dict(self.priors)}

    @property
    def named(self) -> list[int]:
        """The positions of the parameters that are fixed, equal or have a prior."""
        names = {*self.fixed, *self.priors, *(name for group in self.equal for name in group)}
        return [k for k, name in enumerate(self.process.names) if name in names]

    @cached_property
    def _owners(self) -> np.ndarray:
        """Each parameter's coordinate, or if it has none, a negative number that no other has."""
        coordinates = self.process.coordinates
        return np.where(coordinates >= 0, coordinates, -1 - np.arange(len(coordinates)))

    @cached_property
    def groups(self) -> np.ndarray:
        """Number the named parameters, such that those that are shared or equal have one number."""
        rows, position = self.process.parameters, self.process.names.index
        same = np.equal.outer(self._owners, self._owners)
        for first, *others in self.equal:
            for name in others:
                if rows[position(name)].link != rows[position(first)].link:
                    raise ModelError(
                        f"{quoted(first)} and {quoted(name)} are different kinds of parameter, and "
                        "cannot be equal. Group rates with rates, and effects with effects."
                    )
                same[position(first), position(name)] = True
        return connected_components(same, directed=False)[1]

    @cached_property
    def is_fixed(self) -> np.ndarray:
        """Mark the named parameters that the user or the model gives, and the data do not."""
        moved = self.solved(self.start + 1e-3 * np.sin(1.0 + np.arange(len(self.start)) ** 2))
        here, there = self.process.on_links(np.array([self.start, moved]))
        has_free_value = np.append(self.free, False)[self.process.coordinates]
        return np.isclose(here, there, 1e-13, 1e-12) & ~has_free_value

    @cached_property
    def _equations(self) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Each equation's parameter, the one that it equals or -1, and the difference."""
        process, equations = self.process, []
        named = {name for group in self.equal for name in group} | set(self.fixed)
        for group in sorted({self.groups[process.names.index(name)] for name in named}):
            rows = np.flatnonzero(self.groups == group).tolist()
            given = {
                name: self.fixed[name] for k in rows if (name := process.names[k]) in self.fixed
            }
            if len(set(given.values())) > 1:
                raise ModelError(
                    f"{listed(given)} are shared or equal, and yet fixed at different values. Fix "
                    "one of them, or let them differ."
                )
            # A shared coefficient has several names, and needs one equation.
            first, *others = sorted({self._owners[k]: k for k in rows[::-1]}.values())
            if given:
                target = _on_link(process, *next(iter(given.items())))
                equations += [(k, -1, target) for k in (first, *others)]
            else:
                equations += [(k, first, 0.0) for k in others]
        parameter, other, targets = np.reshape(equations, (-1, 3)).T
        return parameter.astype(int), other.astype(int), targets

    def _apply(self, links: np.ndarray) -> np.ndarray:
        """Give the left side of each equation."""
        parameter, other, _ = self._equations
        with np.errstate(invalid="ignore"):
            return links[..., parameter] - np.where(other >= 0, links[..., other], 0.0)

    @cached_property
    def dependent(self) -> np.ndarray:
        """The value that each equation solves for: its parameter's coordinate, if it has one."""
        process, parameter = self.process, self._equations[0]
        if not len(parameter):
            return parameter
        slopes = self._apply(jacobian(process, process.start)).T
        chosen = process.coordinates[parameter]
        for row in np.flatnonzero(chosen < 0):
            others = np.abs(slopes[row]) * ~np.isin(np.arange(slopes.shape[1]), chosen)
            chosen[row] = int(others.argmax()) if others.any() else -1
        square = slopes[:, chosen] / (np.abs(slopes).max(axis=1, keepdims=True) + 1e-300)
        if -1 in chosen or not np.linalg.svd(square, compute_uv=False)[-1] > 1e-9:
            raise ModelError(
                f"The constraints on {listed((process.names[k] for k in parameter), 8)} leave one "
                f"of them nothing to decide: the model fixes it, or it follows from the others. "
                f"Drop one."
            )
        return chosen

    @cached_property
    def free(self) -> np.ndarray:
        """Mark the values that are not dependent."""
        return ~np.isin(np.arange(len(self.process.start)), self.dependent)

    def solved(self, vector: np.ndarray) -> np.ndarray:
        """Give the vector with its dependent values solved for, or NaN if they cannot be."""
        if not len(dependent := self.dependent):
            return vector
        vector, targets = vector.copy(), self._equations[2]

        def gaps(vector: np.ndarray) -> np.ndarray:
            with np.errstate(all="ignore"):
                return self._apply(self.process.on_links(vector)) - targets

        for _ in range(_MOST_SOLVING):
            gap = gaps(vector)
            with np.errstate(all="ignore"):
                slopes = self._apply(jacobian(self.process, vector, dependent)).T
            if not np.isfinite(slopes + gap).all():
                break
            step = np.linalg.lstsq(slopes, -gap)[0]
            if np.abs(step).max() <= 1e-11 * max(np.abs(vector).max(), 1.0):
                vector[dependent] += step
                return vector if np.abs(gaps(vector)).max() < 1e-6 else vector * np.nan
            # Shorten the step until the next one would be shorter still.
            for share in 0.5 ** np.arange(20):
                trial = vector.copy()
                trial[dependent] += share * step
                onward = np.linalg.lstsq(slopes, np.nan_to_num(gaps(trial), nan=1e9))[0]
                if np.abs(onward).max() < np.abs(step).max():
                    break
            vector = trial
        return vector * np.nan

    @cached_property
    def start(self) -> np.ndarray:
        if np.isnan(start := self.solved(self.process.start)).any():
            names = listed((self.process.names[k] for k in self._equations[0]), 8)
            raise ModelError(
                f"The constraints on {names} cannot all hold, as when chances would sum to more "
                "than 1. Change the values, or drop one."
            )
        return start

    def tangent(self, vector: np.ndarray) -> np.ndarray:
        """Give how the vector follows each free value, [values, values], with 0 for the others."""
        tangent, dependent = np.diag(self.free * 1.0), self.dependent
        if len(dependent):
            slopes = self._apply(jacobian(self.process, vector)).T
            tangent[dependent] = -np.linalg.solve(slopes[:, dependent], slopes) * self.free
        return tangent

    def curvature(self, vector: np.ndarray, score: np.ndarray) -> np.ndarray | float:
        """Give the nonlinear constraints' term in minus the Hessian of the Lagrangian."""
        if not len(self.dependent):
            return 0.0
        slopes = self._apply(jacobian(self.process, vector, self.dependent))
        multipliers = np.linalg.solve(slopes, score[self.dependent])
        weights = self._apply(np.eye(len(self.process.names))) @ multipliers
        return bending(self.process, vector, weights)

    def broken_by(self, links: Mapping[tuple[str, str], float]) -> str | None:
        """Name a parameter whose equation fails for another model's values, on their link scales.

        They are given by `Process.keys`. An effect or a shape that the other model lacks is at 0
        there. Constraints on rates and chances that it lacks are not checked.
        """
        process, (parameter, _, targets) = self.process, self._equations
        lacking = [
            np.nan if row.link == "logit" or row.role == "rate" else 0.0
            for row in process.parameters
        ]
        values = np.array([links.get(key, x) for key, x in zip(process.keys, lacking, strict=True)])
        return next(
            (process.names[k] for k in parameter[np.abs(self._apply(values) - targets) > 1e-7]),
            None,
        )

    def _read_priors(self, priors: Mapping[str, Unchecked]) -> dict[str, list[float]]:
        """Give one prior for each group of shared or equal names. A name overrides a pattern."""
        names = self.process.names
        chosen = dict[int, tuple[bool, str, list[float]]]()
        for given, prior in priors.items():
            numbers = _is_list(prior) and len(prior) == 2 and all(map(_is_number, prior))
            if not (numbers and prior[1] > 0):
                raise ModelError(
                    f"The prior of {quoted(given)} is {prior!r:.80}. Give a mean and a positive "
                    "standard deviation, on the link scale, such as (0, 1.5)."
                )
            exact = given in names or "*" not in str(given)
            moments = [*map(float, prior)]
            for k in locate(names, given, "priors", patterns=True):
                if exact and self.is_fixed[k]:
                    raise ModelError(f"{quoted(given)} is fixed, and has a prior too. Keep one.")
                follows = self.process.coordinates[k] < 0
                if self.is_fixed[k] or (follows and not exact):
                    continue
                named, other, earlier = chosen.get(self.groups[k], (False, "", moments))
                if exact and named and earlier != moments:
                    raise ModelError(
                        f"{quoted(other)} and {quoted(given)} are one parameter, with two priors. "
                        "Keep one."
                    )
                if exact or not named:
                    chosen[self.groups[k]] = exact, names[k], moments
        return {name: prior for _, name, prior in chosen.values()}

    @property
    def prior(self) -> "NormalPriors | None":
        if not self.priors:
            return None
        rows = np.array([self.process.names.index(name) for name in self.priors])
        return NormalPriors(self.process, rows, *np.array(list(self.priors.values())).T)

    def starting_at(self, values: Mapping[str, Unchecked]) -> np.ndarray:
        """Give a start at which the named parameters have these values, unless constrained."""
        process, kept = self.process, {}
        for given, value in values.items():
            (k,) = locate(process.names, given, "init")
            _on_link(process, process.names[k], value)
            if process.coordinates[k] >= 0 and not self.is_fixed[k]:
                kept[self.groups[k]] = process.names[k], float(value)
        return Constraints(process, dict(kept.values()) | dict(self.fixed), self.equal).start


@dataclass(frozen=True, eq=False)
class NormalPriors:
    """Minus the log density of normal priors on some named parameters, as a `Penalty`."""

    process: Process
    rows: np.ndarray
    means: np.ndarray
    deviations: np.ndarray

    def _standardised(self, vector: np.ndarray) -> np.ndarray:
        return (self.process.on_links(vector)[self.rows] - self.means) / self.deviations

    def _slopes(self, vector: np.ndarray) -> np.ndarray:
        return jacobian(self.process, vector)[:, self.rows] / self.deviations

    def value(self, vector: np.ndarray) -> float:
        return float(np.sum(self._standardised(vector) ** 2)) / 2

    def gradient(self, vector: np.ndarray) -> np.ndarray:
        return self._slopes(vector) @ self._standardised(vector)

    def hessian(self, vector: np.ndarray, exact: bool = True) -> np.ndarray:
        slopes = self._slopes(vector)
        weights = np.zeros(len(self.process.names))
        weights[self.rows] = self._standardised(vector) / self.deviations
        return slopes @ slopes.T + (bending(self.process, vector, weights) if exact else 0.0)


def _is_list(value: object) -> bool:
    return isinstance(value, list | tuple | np.ndarray)


def _is_number(value: object) -> bool:
    return (
        isinstance(value, Real) and not isinstance(value, bool) and bool(np.isfinite(float(value)))
    )


def _on_link(process: Process, name: str, value: Unchecked) -> float:
    """Take a user's value to its link scale. A rate may be 0."""
    row = process.parameters[process.names.index(name)]
    link = LINKS[row.link]
    if _is_number(value):
        if value == 0 and row.period >= 0:
            return ZERO
        with np.errstate(all="ignore"):
            if np.isfinite(found := float(link.function(value))):
                return found
    raise ModelError(
        f"{quoted(name)} must be {link.takes}, as estimates() shows it, not {value!r:.80}."
    )
