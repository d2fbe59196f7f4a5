"""From formulas to the columns of a design, and to the coefficients that multiply them."""

import itertools
import re
from collections.abc import Collection, Iterator, Mapping, Sequence
from typing import Any

import numpy as np

from jaxmsm.arrays import Ints
from jaxmsm.design.expressions import Expression, Masked
from jaxmsm.design.terms import Column, Factor, Penalised
from jaxmsm.errors import ModelError
from jaxmsm.model import Model
from jaxmsm.model.arguments import transition_name
from jaxmsm.model.forms import ARROW, several
from jaxmsm.model.labels import listed, quoted, suggestion

# A term is the names of the factors that it multiplies.
Term = tuple[str, ...]


class InRidge(Term):
    """A term that is inside a call to ``ridge``, which has this ``name``."""

    name: str


MAX_COEFFICIENTS = 2000
# The key of the formula for all the transitions that have none of their own.
ALL = "transitions"


def parse(
    covariates: Any, model: Model, others: Collection[str] = ()
) -> tuple[list[list[Term]], dict[str, list[Term]], dict[str, Expression]]:
    """Give each transition's terms, those of any of the ``others``, and every factor by name."""
    expressions: dict[str, Expression] = {}
    if not isinstance(covariates, Mapping):
        return [_terms(covariates, expressions)] * len(model.transitions), {}, expressions
    formulas = {_key(key, model, others): text for key, text in covariates.items()}
    if len(formulas) < len(covariates):
        raise ModelError("A transition has two formulas in `covariates`. Join them with +.")
    usual = formulas.get(ALL)
    terms = [_terms(formulas.get(i, usual), expressions) for i in range(len(model.transitions))]
    of_others = {key: found for key in others if (found := _terms(formulas.get(key), expressions))}
    return terms, of_others, expressions


def _key(key: Any, model: Model, others: Collection[str]) -> int | str:
    """Give a transition's position, or another key as the model spells it."""
    if isinstance(key, str):
        if found := [known for known in (*others, ALL) if _bare(known) == _bare(key)]:
            return key if key in found else found[0]
        if not ARROW.search(key) or (key.startswith("error ") and "error " not in str(model)):
            raise ModelError(
                f"{quoted(key)} in `covariates` is not a transition of the model, which has "
                f"{listed(model._arrows)}. The other keys of this fit "
                f'are {listed([ALL, *others])}. "first state", "visits", "stayers", an outcome '
                'and an error such as "error 1->2" need that part in the model.'
            )
    return model.transition_index(key)


def _terms(formula: object, expressions: dict[str, Expression]) -> list[Term]:
    if isinstance(formula, list | tuple) and all(isinstance(part, str) for part in formula):
        formula = " + ".join(formula)
    if not isinstance(formula, str | None):
        raise ModelError(
            'covariates is a formula such as "age + sex", or a dict from "a->b" to a formula, not '
            f"{type(formula).__name__}."
        )
    text = (formula or "").strip().removeprefix("~").strip()
    if text in ("", "1"):
        return []
    from formulaic import Formula, SimpleFormula
    from formulaic.errors import FormulaicError

    masked = Masked(text)
    try:
        parsed = Formula(masked.formula)
    except (FormulaicError, SyntaxError, ValueError, RecursionError) as error:
        cause = masked.restore((str(error).splitlines() or [""])[0])
        raise ModelError(
            f"The formula {quoted(text)} cannot be read. {cause} Write it as in "
            '"age + sex", with `backticks` around a name that holds spaces or signs.'
        ) from None
    if not isinstance(parsed, SimpleFormula):
        raise ModelError(
            f'Give only the right side of the formula {quoted(text)}, as in "age + sex".'
        )
    terms: dict[frozenset[str], Term] = {}
    for term in parsed:
        if str(term) == "1":  # The baseline plays the part of an intercept.
            continue
        names = []
        if str(term).startswith("ridge(") and len(term.factors) == 1:
            for inner in _in_ridge(masked.restore(term.factors[0].expr), expressions):
                if terms.setdefault(frozenset(inner), inner) is not inner:
                    raise _twice(inner)
            continue
        for factor in term.factors:
            plain = factor.eval_method.value == "lookup"
            name = masked.restore(factor.expr, bare=plain)
            if name.startswith("strata("):
                raise ModelError(
                    'In place of strata() in a formula, pass strata="column" to fit_cox.'
                )
            expression = Expression(f"Q({name!r})" if plain else name)
            if not expression.variables:
                raise ModelError(f"The term {quoted(name)} is constant. Remove it.")
            expressions.setdefault(name, expression)
            names.append(name)
        if sum(expressions[name].is_smooth for name in names) > 1:
            raise ModelError(f"The term {quoted(':'.join(names))} has two curves. Keep one.")
        for by in filter(None, [expressions[name].by for name in names]):
            # A curve by x says how the effect of x changes, and x itself gives its level.
            expressions.setdefault(by, Expression(f"Q({by!r})"))
            terms.setdefault(frozenset([by]), (by,))
        if isinstance(terms.setdefault(frozenset(names), tuple(dict.fromkeys(names))), InRidge):
            raise _twice(names)
    return list(terms.values())


def _in_ridge(call: str, expressions: dict[str, Expression]) -> list[InRidge]:
    text = call.removeprefix("ridge(").removesuffix(")")
    inside = [] if re.match(r"[^(`]*,", text) else _terms(text, expressions)
    used = [expressions[name] for term in inside for name in term]
    nested = any(isinstance(term, InRidge) for term in inside)
    if not inside or nested or any(x.is_smooth or x.is_offset for x in used):
        raise ModelError(f"{quoted(call)} must hold plain terms, as in ridge(a + b + c).")
    terms = [*map(InRidge, inside)]
    for term in terms:
        term.name = call
    return terms


def _twice(term: Sequence[str]) -> ModelError:
    return ModelError(f"{quoted(':'.join(term))} is in a ridge and elsewhere too. Keep one.")


def lay_out(
    terms: list[list[Term]],
    factors: Sequence[Factor],
    shared: Any,
    model: Model,
    of_time: Collection[int] = (),
) -> tuple[tuple[Column, ...], Ints, tuple[Penalised, ...]]:
    """Give the design's columns, and each one's coefficient on each transition, or -1.

    Give also the terms that are penalised. Any ``terms`` beyond the transitions' are those of other
    parts. They get a slot each too. ``of_time`` are the positions of the factors that are functions
    of time alone.
    """
    places: dict[frozenset[tuple[int, int]], int] = {}
    columns: list[Column] = []
    by_name: dict[str, set[int]] = {}
    cells = []
    penalised: dict[tuple[str, int], dict[int, bool]] = {}
    for transition, formula in enumerate(terms):
        for term, column in _columns(formula, factors, set(of_time)):
            place = places.setdefault(frozenset(column.parts), len(columns))
            if place == len(columns):
                columns.append(column)
            cells.append((place, transition))
            if penalty := _penalty(term, column, factors):
                penalised.setdefault((penalty[0], transition), {})[place] = penalty[1]
            if len(cells) > MAX_COEFFICIENTS:
                raise ModelError(
                    f"The formulas give more than {MAX_COEFFICIENTS:,} coefficients. Merge "
                    "categories, or drop interactions."
                )
            for name in (column.name, ":".join(term), ":".join(reversed(term))):
                by_name.setdefault(name, set()).add(place)

    # Cells with one owner share a coefficient. Each begins as its own.
    owner = np.full((len(columns), len(terms)), -1)
    for number, cell in enumerate(cells):
        owner[cell] = number
    for name, places_named, transitions in _sharing(shared, by_name, model):
        for place in places_named:
            owners = owner[place, transitions]
            if (owners < 0).any():
                lacking = transition_name(model, transitions[np.argmin(owners)])
                raise ModelError(
                    f"{quoted(name)} is shared with {lacking}, whose formula lacks it. "
                    "Add it there, or take that transition out of `shared`."
                )
            owner[place, np.isin(owner[place], owners)] = owners.min()
    slots = np.full_like(owner, -1)
    slots[owner >= 0] = np.unique(owner[owner >= 0], return_inverse=True)[1]
    groups = (Penalised(*key, tuple(x), tuple(filter(x.get, x))) for key, x in penalised.items())
    return tuple(columns), slots, tuple(groups)


def _penalty(term: Term, column: Column, factors: Sequence[Factor]) -> tuple[str, bool] | None:
    """Name any curve or ridge that a column belongs to, and say whether the column is shrunk."""
    if isinstance(term, InRidge):
        return term.name, True
    for f, k in column.parts:
        if (factor := factors[f]).expression.is_smooth:
            category, bend = factor.bends[k]
            return column.name.replace(
                _name(factor, k, reduced=False), factor.name + category
            ), bend > 0
    return None


def _sharing(
    shared: Any, by_name: dict[str, set[int]], model: Model
) -> Iterator[tuple[str, set[int], list[int]]]:
    if not isinstance(shared, Mapping | None):
        raise ModelError('shared is a dict, such as {"age": ["a->b", "a->c"]}.')
    for name, given in (shared or {}).items():
        found = [key for key in by_name if key == name]
        found = found or [key for key in by_name if _bare(key) == _bare(str(name))]
        if not found:
            raise ModelError(
                f"{quoted(name)} in `shared` is not a term of the formula, which has "
                f"{listed(by_name) or 'none'}.{suggestion(name, list(by_name))}"
            )
        items = several(given)
        for group in items if items and all(map(_is_group, items)) else [items]:
            transitions = sorted({model.transition_index(item) for item in group})
            if len(transitions) < 2:
                raise ModelError(f"List at least two transitions that share {quoted(name)}.")
            yield name, by_name[found[0]], transitions


def _is_group(item: object) -> bool:
    """Tell a list of transitions from one transition, which may be a pair of states."""
    return isinstance(item, list | tuple | set) and any(
        isinstance(one, list | tuple) or (isinstance(one, str) and ARROW.search(one))
        for one in item
    )


def _bare(name: str) -> str:
    return re.sub(r"[\s`'\"]", "", name).casefold()


def _columns(
    formula: list[Term], factors: Sequence[Factor], of_time: set[int]
) -> Iterator[tuple[Term, Column]]:
    """Code each term so that it adds only what the baseline and the earlier terms do not span."""
    position = {factor.name: i for i, factor in enumerate(factors)}
    spanned: set[frozenset[int]] = {frozenset()}
    for term in formula:
        members = [position[name] for name in term]
        numeric = frozenset(i for i in members if factors[i].levels is None)
        categories = [i for i in members if i not in numeric]
        # Each block maps a factor to its first column: 1 leaves out the reference level.
        blocks: list[dict[int, int]] = []
        for size in range(len(categories) + 1):
            for subset in itertools.combinations(categories, size):
                part = numeric.union(subset)
                # In "sex:time", the reference level's trend is the baseline's business.
                baseline = part <= of_time and len(part) < len(members)
                if part not in spanned and not baseline:
                    spanned.add(part)
                    _add_block(blocks, dict.fromkeys(numeric, 0) | dict.fromkeys(subset, 1))
        for block in blocks:
            used = [i for i in members if i in block]
            # As in R and formulaic, the first factor varies fastest.
            ranges = [range(block[i], factors[i].width) for i in reversed(used)]
            for choice in itertools.product(*ranges):
                parts = tuple(zip(used, reversed(choice), strict=True))
                name = ":".join(_name(factors[i], k, reduced=block[i] == 1) for i, k in parts)
                yield term, Column(name, parts)


def _add_block(blocks: list[dict[int, int]], block: dict[int, int]) -> None:
    """Add a block. One without a category and one with its contrasts make one with all levels."""
    for other in blocks:
        extra = [i for i in block if i not in other]
        if len(extra) == 1 and block[extra[0]] == 1 and other.items() <= block.items():
            blocks.remove(other)
            return _add_block(blocks, block | {extra[0]: 0})
    return blocks.append(block)


def _name(factor: Factor, column: int, *, reduced: bool) -> str:
    if factor.levels is not None:
        return f"{factor.name}[{'T.' if reduced else ''}{factor.levels[column]}]"
    if factor.expression.is_smooth:
        category, bend = factor.bends[column]
        return f"{factor.name}{category}[{f'bend {bend}' if bend else 'line'}]"
    return factor.name if factor.width == 1 else f"{factor.name}[{column + 1}]"
