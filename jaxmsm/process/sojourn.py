"""Hazards that depend on the time in a state.

Where that time is known, a Weibull or a gamma stay is *exact*: see `stay_laws`. Otherwise the state
is replaced by a Coxian chain of phases (Titman and Sharples 2010, Biometrics 66:742). A subject
enters the first, and from each either leaves the state or goes on to the next. The process on the
phases is Markov again.

For a Weibull or a gamma stay of shape k, the phases' rates come from a table that is fitted to that
distribution by benchmarks/phase_tables.py. They run at a speed that the intensities q of the shaped
exits set, and those exits share each departure in proportion to q. With a typical stay m,

    Weibull   speed = (m sum of q)^(1 / k) / m     each exit's hazard is q k (stay / m)^(k - 1)
    gamma     speed = sum of q                     the mean stay is 1 / sum of q

The value is log k. Free phases have a log rate for each step onward, and for each later phase the
log of its exits' rates over those of the first.
"""

import json
from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace
from functools import cache, cached_property, reduce
from importlib.resources import files
from itertools import combinations
from numbers import Integral
from typing import NamedTuple, Self

import jax
import numpy as np
import pandas as pd
from jax import Array
from jax.tree_util import Partial

from jaxmsm.arrays import Bools, Numeric, end_to_end, first_of_run
from jaxmsm.core.continuous.forward import Chances
from jaxmsm.core.continuous.states import StateSpace
from jaxmsm.data.panel import Panel
from jaxmsm.data.periods import crude_counts
from jaxmsm.design.matrix import Design
from jaxmsm.design.terms import Terms
from jaxmsm.errors import DataError, ModelError
from jaxmsm.model import Model
from jaxmsm.model.arguments import transition_name
from jaxmsm.model.labels import find, listed, quoted
from jaxmsm.problems import counted
from jaxmsm.process import stay_laws
from jaxmsm.process.part import Fitted, Parameter, Saved, not_nested
from jaxmsm.process.roles import Split, Steps
from jaxmsm.process.stay_laws import Stayed
from jaxmsm.storage.archive import require

FREE, _MOST_FREE = "phases", 8
# A search of free phases begins with later ones so much slower or faster, in the log.
_FIRST_RATIO = 1.0
# The log of the most that a free phase's rates may be. It then lasts as good as no time.
_FASTEST = 8.0
# An exact stay's shape runs past these only if the stays are all alike, or some have no length.
_EXACT_SHAPES = np.array([0.01, 1000.0])
_ALL_ALIKE = "The stays are all alike, or some have no length. Correct them, or give it a prior."
_NO_PHASES = (
    "Phases cannot follow that, and are needed since the entries into the state are not dated. "
    "Try the other distribution or free phases, or give the shape a prior."
)


@cache
def _tables() -> dict[str, list[Saved]]:
    return json.loads(files("jaxmsm.process").joinpath("phase_tables.json").read_text("utf-8"))


@jax.tree_util.register_static
@dataclass(frozen=True)
class Stay:
    """A state with so many phases. Of its ``exits``, the ``shaped`` ones follow the ``law``.

    With one phase it is exact, and a state may then have a stay for each of its exits.
    """

    state: int
    exits: tuple[int, ...]
    shaped: tuple[int, ...]
    law: str
    phases: int

    @property
    def size(self) -> int:
        return (self.phases - 1) * (1 + len(self.shaped)) if self.law == FREE else 1

    @property
    def exact(self) -> bool:
        return self.phases == 1

    def log_total(self, intensities: Numeric) -> Numeric:
        """Give the log of the sum of its shaped intensities, from all the log intensities."""
        return reduce(
            intensities.__array_namespace__().logaddexp, (intensities[k] for k in self.shaped)
        )

    def log_rates(self, intensities: Numeric, values: Numeric, scale: "Scale") -> list[Numeric]:
        """Give each phase's exits in turn, and then the steps onward, from the log intensities."""
        xp, count = intensities.__array_namespace__(), self.phases
        if self.law == FREE:
            ratios = xp.reshape(values[count - 1 :], (len(self.shaped), count - 1, -1))
            factors = {k: [0.0, *later] for k, later in zip(self.shaped, ratios, strict=True)}
            onward = [value - scale.log_typical for value in values[: count - 1]]
        else:
            speed = total = self.log_total(intensities)
            if self.law == "weibull":
                speed = (total + scale.log_typical) * xp.exp(-values[0]) - scale.log_typical
            logs = 0 * values[0]
            for coefficients in scale.rates.T[::-1]:
                logs = logs * values[0] + coefficients[:, None]
            factors = dict.fromkeys(self.shaped, speed - total + logs[:count, None])
            onward = [*(speed + logs[count:, None])]
        exits = [
            intensities[k] + (factors[k][phase] if k in factors else 0.0)
            for phase in range(count)
            for k in self.exits
        ]
        return [xp.broadcast_to(rate, intensities.shape[1:]) for rate in exits + onward]


class Scale(NamedTuple):
    """The log of a typical stay, and a table's polynomials and the ``shapes`` that they reach."""

    log_typical: Numeric
    rates: Numeric
    shapes: Numeric


@dataclass(frozen=True, eq=False)
class Sojourn(Split):
    kind = option = "sojourn"
    place = 20
    condition = "stayed"

    stays: tuple[Stay, ...]
    scales: tuple[Scale, ...]
    model: Model
    # The time of any `Process.beginning`, from which no first stay needs a time of entry.
    began_at: float | None = None

    @classmethod
    def of(cls, panel: Panel, design: Design, asked: object) -> Self | None:
        model, states = panel.model, np.arange(len(panel.model.states))
        began_at = None if panel.beginning is None else panel.beginning.time
        # Before the study, nobody's entries were dated.
        timed = (np.isin(states, model.dated) & (began_at is None)) | ~np.isin(
            states, model.targets
        )
        if not (stays := _parse(asked, model, timed)):
            return None
        entered = panel.marks.get("entered", np.full(len(panel.time), np.nan))
        if panel.estimates_first and (entered < panel.time).any():
            raise ModelError(
                "`entered` is the time of entry into a first state that is known, and here that "
                'state is estimated. If the first records are true, pass first_state="known".'
            )
        rates = crude_counts(panel).rates
        typical = [min(1 / rates[list(stay.shaped)].sum(), np.ptp(panel.span)) for stay in stays]
        pairs = [
            _tabled(stay, log_typical, 0)
            for stay, log_typical in zip(stays, np.log(typical), strict=True)
        ]
        tabled, scales = zip(*pairs, strict=True)
        part = cls(tabled, scales, model, began_at)
        part.require_subjects(panel, panel.common_start, np.ones(len(panel.ids), dtype=bool))
        return part

    def require_subjects(
        self, panel: Panel, common_start: tuple[int, float] | None, remembered: Bools
    ) -> None:
        """Refuse subjects who are first seen part of the way through a stay, for all we know.

        A stay does begin at the common start of a study.
        """
        shown, times = panel.shown[panel.first], panel.time[panel.first]
        phased = np.isin(np.arange(shown.shape[1]), [stay.state for stay in self.stays])
        unknown = (shown & phased).any(axis=1) & remembered
        if "entered" in panel.marks:
            unknown &= np.isnan(panel.marks["entered"][panel.first])
        if common_start is not None:
            state, time = common_start
            unknown &= ~(shown[:, state] & (np.abs(times - time) <= panel.moment))
        if unknown.any() and self.began_at is None:
            states = np.flatnonzero(shown[unknown].any(axis=0) & phased)
            raise DataError(
                f"Nothing says how long {counted(int(unknown.sum()), 'subject')} had been in "
                f"{listed(self.model.states[k] for k in states)} at their first visit: "
                f"{listed(panel.ids[unknown], 5)}. With `sojourn`, their hazards depend on that. "
                "Give the visits `entered`, the column of their times of entry, or "
                'entered="first" if everyone had just entered. If all were in one state at some '
                "earlier time, pass that as `began`. Or leave these subjects out."
            )

    def to_dict(self) -> Saved:
        scales = [scale._asdict() for scale in self.scales]
        return {
            "stays": [vars(stay) for stay in self.stays],
            "scales": scales,
            "began_at": self.began_at,
        }

    @classmethod
    def from_dict(cls, saved: Saved, model: Model, terms: Terms) -> Self:
        stays = tuple(
            Stay(int(x["state"]), tuple(x["exits"]), tuple(x["shaped"]), x["law"], int(x["phases"]))
            for x in saved["stays"]
        )
        scales = tuple(
            Scale(*(np.array(x[name], float) for name in Scale._fields)) for x in saved["scales"]
        )
        for stay, scale in zip(stays, scales, strict=True):
            require(stay.exits == _exits(model, stay.state) and 0 < stay.phases < 100, "stays")
            require(
                stay.law == FREE or stay.exact or len(scale.rates) == 2 * stay.phases - 1, "phases"
            )
        began_at = saved.get("began_at")
        return cls(stays, scales, model, None if began_at is None else float(began_at))

    @cached_property
    def _placed(self) -> list[tuple[Stay, Scale, slice]]:
        """Each stay with its scale, and where its values are among the part's."""
        positions = end_to_end(stay.size for stay in self.stays)
        return list(zip(self.stays, self.scales, positions, strict=True))

    @property
    def start(self) -> np.ndarray:
        return self._start(-_FIRST_RATIO)

    @property
    def other_starts(self) -> list[np.ndarray]:
        free = any(stay.law == FREE for stay in self.stays)
        return [self._start(_FIRST_RATIO), self._start(-2 * _FIRST_RATIO, 1.5)] * free

    def _start(self, ratio: float, onward: float = 0.0) -> np.ndarray:
        """Give a start whose last free phase is exp(ratio) times as fast as its first.

        Equal phases would be a saddle, at which the steps onward do not matter.
        """
        values = []
        for stay in self.stays:
            if stay.law == FREE:
                later = np.arange(1, stay.phases) / (stay.phases - 1)
                values.append(np.full(len(later), onward + np.log(len(later))))
                values.append(np.tile(ratio * later, len(stay.shaped)))
            else:
                values.append(np.zeros(1))
        return np.concatenate(values)

    def _label(self, stay: Stay) -> str:
        if len(stay.shaped) == len(stay.exits):
            return f"stay in {self.model.states[stay.state]}"
        return f"stay before {transition_name(self.model, stay.shaped[0])}"

    def parameters(self, model: Model) -> list[Parameter]:
        rows: list[Parameter] = []
        for stay, scale, _ in self._placed:
            label, later = self._label(stay), range(2, stay.phases + 1)
            if stay.law != FREE:
                reach = tuple(np.log(scale.shapes))
                status = ("out of reach", "out of reach")
                shape = Parameter(f"{label}: shape", "log", len(rows), "shape")
                rows.append(shape._replace(bounds=reach, at_bounds=status))
                continue
            exits = [transition_name(model, k) for k in stay.shaped]
            named = [(f"{label}: rate into phase {phase}", "rate") for phase in later]
            named += [(f"{name}: ratio in phase {k}", "ratio") for name in exits for k in later]
            for name, role in named:
                rows.append(Parameter(name, "log", len(rows), role, bounds=(-np.inf, _FASTEST)))
        return rows

    @cached_property
    def _offsets(self) -> np.ndarray:
        """The rates onward are fitted in units of the typical stay."""
        offsets = np.zeros(len(self.start))
        for stay, scale, positions in self._placed:
            if stay.law == FREE:
                offsets[positions][: stay.phases - 1] = -scale.log_typical
        return offsets

    def on_links(self, values: np.ndarray) -> np.ndarray:
        return values + self._offsets

    def from_links(self, links: Array) -> Array:
        return links - self._offsets

    def rescaling(self, values: Numeric, n_transitions: int) -> tuple[Numeric, Numeric]:
        """A Weibull's cumulative hazard is (rate stay)^shape. A gamma's mean is shape / rate."""
        xp, factors, shifts = values.__array_namespace__(), 1.0, 0.0
        for stay, scale, positions in self._placed:
            shaped = np.isin(np.arange(n_transitions), stay.shaped)
            log_shape = values[..., positions]
            if stay.law == "weibull":
                change = xp.expm1(-log_shape) * shaped
                factors = factors + change
                shifts = shifts + change * scale.log_typical
            elif stay.law == "gamma":
                shifts = shifts + log_shape * shaped
        return factors, shifts

    def revised(self, values: np.ndarray, if_needed: bool) -> Self:
        """Take the best table for a shape that this one does not reach, or for more phases."""
        pairs = []
        for stay, scale, positions in self._placed:
            pairs.append((stay, scale))
            if stay.law == FREE or stay.exact:
                continue
            shape, tables = np.exp(values[positions.start]), _tables()[stay.law]
            distances = [
                max(table["best"][0] - shape, shape - table["best"][1]) for table in tables
            ]
            best = _tabled(stay, scale.log_typical, int(np.argmin(distances)))
            reached = scale.shapes[0] + 1e-6 < shape < scale.shapes[1] - 1e-6
            if not reached or (best[0].phases > stay.phases and not if_needed):
                pairs[-1] = best
        stays, scales = zip(*pairs, strict=True)
        return self if stays == self.stays else replace(self, stays=stays, scales=scales)

    def expanded(self, space: StateSpace) -> StateSpace:
        parents = _parents(self.stays, len(space.reported))
        first = np.searchsorted(parents, np.arange(len(space.reported)))
        sources = first[list(space.sources)]
        targets = first[list(space.targets)]
        moves = [(sources[k], targets[k], k) for k in _unphased(self.stays, len(sources))]
        for stay in _phased(self.stays):
            phases = first[stay.state] + np.arange(stay.phases)
            moves += [(phase, targets[k], k) for phase in phases for k in stay.exits]
            moves += [(phase, phase + 1, -1) for phase in phases[:-1]]
        sources, targets, transitions = np.transpose(moves)
        dated = np.append(space.dated, False)[transitions]
        return StateSpace.of(parents, sources, targets, transitions, dated, first[parents])

    @property
    def clocked(self) -> tuple[int, ...]:
        return tuple(stay.state for stay in self.stays if stay.exact)

    @property
    def needs_steps(self) -> bool:
        """A step's mean hazard settles the chance to stay, but not when an unseen exit was made."""
        exits = np.isin(self.model.sources, self.clocked)
        return not np.isin(self.model.targets[exits], self.model.dated).all()

    def contribution(self, steps: Steps) -> Partial:
        stayed = None
        if self.clocked and steps.spans is None:
            stayed = Stayed.of(steps.edges, None, None)
        elif self.clocked:
            entered = steps.panel.entered[steps.visit] if self.began_at is None else self.began_at
            stayed = Stayed.of(steps.edges - entered, steps.times - entered, steps.spans)
        return Partial(_with_stays, self.stays, self.scales, stayed)

    def signature(self, panel: Panel, design: Design) -> list[np.ndarray]:
        stayed = panel.time - (panel.entered if self.began_at is None else self.began_at)
        return [stayed, np.roll(stayed, 1) * ~panel.first] if self.clocked else []

    def require_contains(self, smaller: Self | None) -> None:
        few = () if smaller is None else smaller.stays
        if not {(stay.shaped, stay.law) for stay in few} <= {
            (stay.shaped, stay.law) for stay in self.stays
        }:
            raise not_nested(self)
        if any(stay.law == FREE and stay not in few for stay in self.stays):
            raise ModelError(
                "With equal phases the rates between them have no meaning, so the likelihood ratio "
                "is not chi-squared. Compare the fits' aic, or test a Weibull stay."
            )

    def facts(self, fitted: Fitted) -> dict[str, str]:
        laws = {"weibull": "is Weibull", "gamma": "is gamma"}
        each = [
            f"the {self._label(x)} {laws.get(x.law, f'has {x.phases} phases')}" for x in self.stays
        ]
        text = f"{'; '.join(each)}."
        if self.began_at is None:
            text += " A prediction from a state starts on entering it."
        if any(stay.law == "gamma" for stay in self.stays):
            text += (
                " On a gamma stay, a coefficient is the log of a ratio of speeds, not of hazards."
            )
        return {"Time in a state": text[0].upper() + text[1:]}

    def tables(self, fitted: Fitted) -> dict[str, pd.DataFrame]:
        return {"stays": fitted.estimates}

    def figures(self, fitted: Fitted) -> dict[str, Callable[..., object]]:
        caption = "The hazard of leaving, against the time in the state"
        return {caption: fitted.fit.plot_sojourn_hazards}

    def files(self, fitted: Fitted, with_ids: bool) -> dict[str, pd.DataFrame]:
        return {"sojourn_hazards": fitted.fit.sojourn_hazards()}

    def cautions(self, fitted: Fitted) -> tuple[list[str], list[str]]:
        """Refuse a shape that is out of reach, and note one whose interval is."""
        notes, warnings = super().cautions(fitted)
        for stay, scale, positions in self._placed:
            row = fitted.estimates.iloc[positions.start]
            if row["status"] == "out of reach":
                cause = _ALL_ALIKE if stay.exact else _NO_PHASES
                raise ModelError(
                    f"The data put {quoted(row['name'])} beyond {row['estimate']:.3g}. {cause}"
                )
            low, high = scale.shapes if len(scale.rates) else (0.0, np.inf)
            if row["ci_lower"] < low or row["ci_upper"] > high:
                notes.append(
                    f"The phases of this fit follow {quoted(row['name'])} from {low:.3g} to "
                    f"{high:.3g}, and its interval goes further. Replicates and normal draws take "
                    "other phases where there are any, but log_density stays within that range."
                )
        return notes, warnings


def _tabled(stay: Stay, log_typical: float, number: int) -> tuple[Stay, Scale]:
    """Give the stay with one of its law's tables."""
    if stay.law == FREE:
        return stay, Scale(np.array(log_typical), np.zeros((0, 0)), np.zeros(0))
    if stay.exact:
        return stay, Scale(np.array(log_typical), np.zeros((0, 0)), _EXACT_SHAPES)
    table = _tables()[stay.law][number]
    scale = Scale(np.array(log_typical), np.array(table["rates"]), np.array(table["shapes"]))
    return replace(stay, phases=len(scale.rates) // 2 + 1), scale


def _exits(model: Model, state: int) -> tuple[int, ...]:
    return tuple(np.flatnonzero(model.sources == state).tolist())


def _parse(sojourn: object, model: Model, timed: Bools) -> list[Stay]:
    """Read the option. The start of every stay is known in the states that are ``timed``."""
    if not isinstance(sojourn, Mapping):
        raise ModelError(
            f'sojourn is a dict, such as {{"{model.states[model.sources[-1]]}": "weibull"}}, and '
            f"not {sojourn!r:.80}."
        )
    stays: list[Stay] = []
    for key, law in sojourn.items():
        if isinstance(key, tuple | list) or (
            "->" in str(key) and not find(key, [*map(str, model.states)])
        ):
            shaped: tuple[int, ...] = (model.transition_index(key),)
            state = int(model.sources[shaped[0]])
        elif not (shaped := _exits(model, state := model.index(key))):
            raise ModelError(f"Nobody leaves {quoted(key)}, so take it out of `sojourn`.")
        counted = isinstance(law, Integral) and not isinstance(law, bool)
        if counted and 2 <= int(law) <= _MOST_FREE:
            stays.append(Stay(state, _exits(model, state), shaped, FREE, int(law)))
        elif isinstance(law, str) and law.lower() in _tables():
            # A table will say how many phases one that is not exact has.
            stays.append(Stay(state, _exits(model, state), shaped, law.lower(), int(timed[state])))
        elif not (counted and law == 1):
            raise ModelError(
                f'A stay in `sojourn` is "weibull", "gamma", or a number of phases up to '
                f"{_MOST_FREE}, and not {law!r:.80}."
            )
    for one, other in combinations(stays, 2):
        apart = one.exact and other.exact and set(one.shaped).isdisjoint(other.shaped)
        if one.state == other.state and not apart:
            raise ModelError(
                f"`sojourn` has two entries for the stay in {listed([model.states[one.state]])}. "
                "Name the state once, for one shape on all its exits, or for free phases. Each "
                "exit can have a shape of its own only if every entry into the state is dated."
            )
    return sorted(stays, key=lambda stay: (stay.state, stay.shaped))


def _phased(stays: tuple[Stay, ...]) -> list[Stay]:
    return [stay for stay in stays if not stay.exact]


def _parents(stays: tuple[Stay, ...], n_states: int) -> np.ndarray:
    phases = {stay.state: stay.phases for stay in stays}
    return np.repeat(range(n_states), [phases.get(state, 1) for state in range(n_states)])


def _unphased(stays: tuple[Stay, ...], n_transitions: int) -> list[int]:
    return [k for k in range(n_transitions) if not any(k in stay.exits for stay in _phased(stays))]


def _with_stays(
    stays: tuple[Stay, ...],
    scales: tuple[Scale, ...],
    stayed: Stayed | None,
    chances: Chances,
    predictors: Numeric,
) -> Chances:
    intensities: Numeric = chances.log_rates
    xp, positions = intensities.__array_namespace__(), end_to_end(stay.size for stay in stays)
    each = list(zip(stays, scales, (predictors[at] for at in positions), strict=True))
    if stayed is not None:
        plain = intensities
        if stayed.nodes is not None:  # The end of the step is one more node.
            intensities = xp.concatenate([plain, plain[:, -1:]], axis=1)
        rows = list(intensities)
        for stay, scale, values in each:
            if stay.exact:
                law, total = stay_laws.LAWS[stay.law], stay.log_total(plain)
                factors = stay_laws.log_factors(law, values[0], total, scale.log_typical, stayed)
                for k in stay.shaped:
                    rows[k] = rows[k] + factors
        intensities = xp.stack(rows)
    rates = [intensities[k] for k in _unphased(stays, len(intensities))]
    for stay, scale, values in each:
        rates += [] if stay.exact else stay.log_rates(intensities, values, scale)
    parents = _parents(stays, len(chances.log_first))
    entering = np.where(first_of_run(parents), 0.0, -np.inf)[:, None]
    return chances.split(parents, xp.stack(rates), entering)
