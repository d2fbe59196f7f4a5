"""The model: a directed graph of states, and how each state is observed."""

import graphlib
import html
from collections.abc import Iterable, Mapping
from types import MappingProxyType
from typing import Any

import numpy as np
from numpy.typing import NDArray

from jaxmsm.arrays import Bools
from jaxmsm.errors import ModelError
from jaxmsm.model import distributions, forms, misreadings
from jaxmsm.model.labels import Label, find, listed, quoted, suggestion, typed

# What a visit shows is held as one bit for each state of a 64-bit word.
MAX_STATES = 64


class Model:
    """The states of a process, and the direct moves between them.

    Parameters
    ----------
    transitions : str, list of pairs, dict or square matrix
        ``"a->b, b->c"`` (also ``"a->b->c"``, and ``"a<->b"`` for both ways),
        ``[("a", "b"), ("b", "c")]``, ``{"a": ["b"], "b": ["c"]}``, or a matrix that is positive
        where the row's state leads to the column's. A DataFrame names its states, and a plain
        matrix numbers them from 1.
    exact : list of labels, optional
        States whose time of entry is always recorded exactly, such as death.
    state_sets : dict, optional
        Names that a visit may show in place of a state, each with the states it could mean.
    misclassification : optional
        Which true state may be recorded as which, in any form that `transitions` takes, such as
        ``"1<->2, 2->3"``. The fit estimates those chances. A dict such as
        ``{"1->2": 0.05, "2->1": None}`` fixes the ones that it gives a number.
    outcomes : dict, optional
        Columns that are measured at visits, each with its distribution given the true state:
        `"normal"`, `"t"`, `"lognormal"`, `"gamma"`, `"zero-inflated gamma"`, `"beta"`,
        `"von mises"`, `"poisson"`, `"zero-inflated poisson"`, `"negative binomial"`,
        `"binomial(10)"`, `"categorical"`, or a `Distribution` of your own. The state column may
        then be empty.

    Examples
    --------
    >>> model = Model("healthy->ill, healthy->dead, ill->dead", exact=["dead"])
    >>> model.states
    ('healthy', 'ill', 'dead')
    >>> model.absorbing
    ('dead',)
    >>> Model([[0, 1, 1], [0, 0, 1], [0, 0, 0]]).transitions
    ((1, 2), (1, 3), (2, 3))
    """

    __slots__ = (
        "_distributions",
        "_exact",
        "_links",
        "_misreadings",
        "_outcomes",
        "_sets",
        "_states",
        "_texts",
    )
    _distributions: dict[str, distributions.Distribution]

    def __init__(
        self,
        transitions: Any,
        *,
        exact: Any = None,
        state_sets: Mapping[Any, Any] | None = None,
        misclassification: Any = None,
        outcomes: Mapping[Any, Any] | None = None,
    ) -> None:
        inherited: dict[str, distributions.Distribution] = {}
        if isinstance(transitions, Model):
            if outcomes is None:
                outcomes = transitions.outcomes
                inherited = transitions._distributions
            if misclassification is None:
                misclassification = transitions.misclassification
            exact = transitions.exact if exact is None else exact
            state_sets = transitions.state_sets if state_sets is None else state_sets
            states = list(transitions._texts)
            pairs = [(str(a), str(b)) for a, b in transitions.transitions]
        else:
            states, pairs = forms.parse(transitions)
        self._build(states, pairs, exact, state_sets, misclassification)
        parsed = distributions.parse(outcomes)
        self._outcomes = tuple((column, name) for column, (name, _) in parsed.items())
        self._distributions = {column: family for column, (_, family) in parsed.items()} | inherited

    def _build(
        self, states: list[str], pairs: list[forms.Pair], exact: Any, sets: Any, errors: Any
    ) -> None:
        _check_graph(states, pairs)
        self._texts = tuple(states)
        self._states = typed(states)
        self._links = tuple((states.index(a), states.index(b)) for a, b in pairs)
        self._exact = self._positions(exact)
        if not isinstance(sets, Mapping | None):
            raise ModelError('state_sets is a dict, such as {"alive": ["healthy", "ill"]}.')
        members: dict[str, tuple[int, ...]] = {}
        for key, value in (sets or {}).items():
            name = forms.label(key)
            if name in states or name in members:
                raise ModelError(f"The name {quoted(name)} is taken. Give the state set another.")
            members[name] = self._positions(value)
            if not members[name]:
                raise ModelError(f"The state set {quoted(name)} is empty. List its states.")
        self._sets = tuple(sorted(members.items()))
        self._misreadings = misreadings.parse(errors, states, self.index)
        if dated := {k for one in self._misreadings for k in one[:2]} & set(self._exact):
            raise ModelError(
                f"The entry into {listed(self._labels(sorted(dated)))} is exactly observed, so "
                "that state is never in doubt. Take it out of `misclassification`, or out of "
                "`exact`. Spells and events are always exact: read such data as visits."
            )

    def _positions(self, labels: object) -> tuple[int, ...]:
        return tuple(sorted({self.index(label) for label in forms.several(labels)}))

    def _labels(self, positions: Iterable[int]) -> tuple[Label, ...]:
        return tuple(self._states[i] for i in positions)

    @property
    def states(self) -> tuple[Label, ...]:
        """The states in order of first appearance, or in the order of a matrix's columns."""
        return self._states

    @property
    def transitions(self) -> tuple[tuple[Label, Label], ...]:
        """The direct moves, as (from, to)."""
        return tuple((self._states[a], self._states[b]) for a, b in self._links)

    @property
    def exact(self) -> tuple[Label, ...]:
        """The states whose time of entry is recorded exactly."""
        return self._labels(self._exact)

    @property
    def dated(self) -> NDArray[np.intp]:
        """The positions in `states` of the `exact` ones."""
        return np.array(self._exact, dtype=np.intp)

    @property
    def outcomes(self) -> Mapping[str, str]:
        """The columns that are measured at visits, each with the name of its distribution."""
        return MappingProxyType(dict(self._outcomes))

    @property
    def absorbing(self) -> tuple[Label, ...]:
        """The states that cannot be left."""
        left = {source for source, _ in self._links}
        return self._labels(i for i in range(len(self._states)) if i not in left)

    @property
    def state_sets(self) -> Mapping[str, tuple[Label, ...]]:
        """The states that each named set could mean."""
        return MappingProxyType({name: self._labels(members) for name, members in self._sets})

    @property
    def misclassification(self) -> Mapping[tuple[Label, Label], float | None]:
        """The chance of each (true, recorded) error, which is None if it is to be estimated."""
        states = self._states
        return MappingProxyType({(states[a], states[b]): p for a, b, p in self._misreadings})

    @property
    def sources(self) -> NDArray[np.intp]:
        """For each transition, the position in `states` of the state it leaves."""
        return np.array([source for source, _ in self._links], dtype=np.intp)

    @property
    def targets(self) -> NDArray[np.intp]:
        """For each transition, the position in `states` of the state it enters."""
        return np.array([target for _, target in self._links], dtype=np.intp)

    @property
    def _direct(self) -> Bools:
        """Whether one move leads from a row's state to a column's."""
        direct = np.zeros((len(self._states),) * 2, dtype=bool)
        direct[self.sources, self.targets] = True
        return direct

    @property
    def _arrows(self) -> list[str]:
        """Each transition, spelled as the user would."""
        return [f"{a}->{b}" for a, b in self.transitions]

    @property
    def reachable(self) -> NDArray[np.bool_]:
        """Whether any number of moves, zero included, leads from a row's state to a column's."""
        return closure(self._direct)

    @property
    def loop(self) -> tuple[Label, ...] | None:
        """The states of one loop in order, each once, or None if no state can be entered again."""
        sorter: graphlib.TopologicalSorter[int] = graphlib.TopologicalSorter()
        for source, target in self._links:
            sorter.add(target, source)
        try:
            sorter.prepare()
        except graphlib.CycleError as error:
            cycle = error.args[1][:-1]
            first = cycle.index(min(cycle))
            return self._labels(cycle[first:] + cycle[:first])
        return None

    def require_no_loops(self) -> None:
        """Raise a `ModelError` if a state can be entered again."""
        loop = self.loop
        if loop is not None:
            raise ModelError(
                f"The model has a loop, {'->'.join(map(str, (*loop, loop[0])))}, and the "
                "non-parametric estimate needs a model with none. Use fit_piecewise (in the "
                "command, --method piecewise), or give a return to a state a name of its own."
            )

    def _require_nonparametric(self) -> None:
        """Raise a `ModelError` unless the non-parametric estimate takes this model."""
        if self._misreadings or self._outcomes:
            name = "misclassification" if self._misreadings else "outcomes"
            raise ModelError(
                f"The model has `{name}`, and the non-parametric estimate needs every "
                "record to be true. Use fit_piecewise, fit_parametric or fit_smooth, or in Python "
                "fit_custom."
            )
        self.require_no_loops()

    def index(self, label: Any) -> int:
        """Give a state's position in `states`, matching its name by text."""
        found = find(label, self._texts)
        if len(found) != 1:
            raise ModelError(
                f"{quoted(label)} is not a state of the model, whose states are "
                f"{listed(self._states)}.{suggestion(label, self._texts)}"
            )
        return found[0]

    def transition_index(self, transition: Any) -> int:
        """Give the position in `transitions` of ``"a->b"`` or ``("a", "b")``."""
        names = self._arrows
        if isinstance(transition, str):
            if transition in names:
                return names.index(transition)
            ends = forms.ARROW.split(transition)
        else:
            ends = forms.several(transition)
        link = tuple(self.index(end) for end in ends) if len(ends) == 2 else None
        if link not in self._links:
            raise ModelError(
                f"{quoted(transition)} is not a transition of the model, which has {listed(names)}."
            )
        return self._links.index(link)

    def to_dict(self) -> dict[str, Any]:
        """Give the model as plain JSON."""
        errors = [[*pair, chance] for pair, chance in self.misclassification.items()]
        return {
            "states": list(self.states),
            "transitions": [list(pair) for pair in self.transitions],
            "exact": list(self.exact),
            "state_sets": {name: list(members) for name, members in self.state_sets.items()},
            **({"misclassification": errors} if errors else {}),
            **({"outcomes": dict(self._outcomes)} if self._outcomes else {}),
        }

    @classmethod
    def from_dict(cls, saved: Mapping[str, Any]) -> "Model":
        """Rebuild the model that `to_dict` described."""
        model = cls.__new__(cls)
        model.__setstate__(saved)
        return model

    def __getstate__(self) -> dict[str, Any]:
        return self.to_dict()

    def __setstate__(self, saved: Mapping[str, Any]) -> None:
        try:
            states = [forms.label(state) for state in saved["states"]]
            pairs = [(forms.label(a), forms.label(b)) for a, b in saved["transitions"]]
            errors = {(a, b): chance for a, b, chance in saved.get("misclassification", [])}
            self._build(states, pairs, saved["exact"], saved["state_sets"], errors)
            self._outcomes = tuple((str(a), str(b)) for a, b in saved.get("outcomes", {}).items())
            self._distributions = {}
        except (KeyError, TypeError, ValueError) as error:
            raise ModelError(f"The saved model is damaged: {error}") from None

    def _distribution(self, column: str) -> distributions.Distribution:
        """Give an outcome's distribution, which a later class of the same name does not replace."""
        if column not in self._distributions:
            self._distributions[column] = distributions.named(self.outcomes[column])
        return self._distributions[column]

    def _key(self) -> tuple[Any, ...]:
        return self._texts, self._links, self._exact, self._sets, self._misreadings, self._outcomes

    def __eq__(self, other: object) -> bool:
        return self._key() == other._key() if isinstance(other, Model) else NotImplemented

    def __hash__(self) -> int:
        return hash(self._key())

    def __str__(self) -> str:
        return ", ".join(self._arrows)

    def __repr__(self) -> str:
        saved = self.to_dict()
        options = "".join(
            f", {key}={saved[key]!r}" for key in ("exact", "state_sets") if saved[key]
        )
        if errors := {f"{a}->{b}": chance for (a, b), chance in self.misclassification.items()}:
            unknown = set(errors.values()) == {None}
            options += f", misclassification={', '.join(errors) if unknown else errors!r}"
        if self._outcomes:
            options += f", outcomes={dict(self._outcomes)!r}"
        return f"Model({str(self)!r}{options})"

    def _repr_html_(self) -> str:
        rows = []
        for state in self.states:
            exits = ", ".join(str(b) for a, b in self.transitions if a == state)
            wrong = " or ".join(str(b) for a, b in self.misclassification if a == state)
            seen = "exact" if state in self.exact else wrong and f"may be recorded as {wrong}"
            rows.append((state, exits or "(absorbing)", seen))
        for name, members in self.state_sets.items():
            rows.append((name, "", "stands for " + " or ".join(map(str, members))))
        body = "".join(
            "<tr>" + "".join(f"<td>{html.escape(str(cell))}</td>" for cell in row) + "</tr>"
            for row in rows
        )
        return (
            '<table class="tex2jax_ignore mathjax_ignore"><thead><tr><th>State</th>'
            f"<th>Leads to</th><th>Observation</th></tr></thead><tbody>{body}</tbody></table>"
        )


def as_model(model: Any) -> Model:
    """Give `model` itself, or the Model that it describes."""
    return model if isinstance(model, Model) else Model(model)


def closure(direct: NDArray[np.bool_]) -> NDArray[np.bool_]:
    """Give what any number of direct moves, zero included, can reach."""
    reach = direct | np.eye(len(direct), dtype=bool)
    for _ in range(len(direct).bit_length()):
        reach = reach @ reach
    return reach


def _check_graph(states: list[str], pairs: list[forms.Pair]) -> None:
    if not pairs:
        raise ModelError('The model has no transition. Write at least one, as in "alive->dead".')
    if len(states) > MAX_STATES:
        raise ModelError(
            f"The model has {len(states):,} states, and the limit is {MAX_STATES}. Merge states, "
            "or fit parts of the model apart."
        )
    if len(set(states)) < len(states):
        raise ModelError("Two states of the model have one name. Rename one.")
    seen = set()
    for source, target in pairs:
        name = quoted(f"{source}->{target}")
        if source == target:
            raise ModelError(f"{name} goes nowhere. Staying is always allowed, so leave it out.")
        if (source, target) in seen:
            raise ModelError(f"The transition {name} is listed twice. Correct or remove one.")
        seen.add((source, target))
