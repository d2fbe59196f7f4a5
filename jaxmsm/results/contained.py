"""Whether one model in continuous time is a special case of another, and on its boundary."""

import numpy as np

from jaxmsm.errors import ModelError
from jaxmsm.process.family import Family
from jaxmsm.process.part import is_zero, not_nested
from jaxmsm.process.process import Process
from jaxmsm.process.roles import Latent
from jaxmsm.results.estimates import Maximum


def require_within(mine: Maximum, larger: Maximum, span: tuple[float, float]) -> None:
    """Raise a `ModelError` if a model with more parameters does not contain this one."""
    few, many = mine.process.family, larger.process.family
    if isinstance(few, Family) and isinstance(many, Family):
        times = np.linspace(*span, 1001)[1:]
        own, spans = ([f.basis(times)[:, used] for used in f.used.T] for f in (few, many))
        for (source, target), basis, wider in zip(
            mine.process.model.transitions, own, spans, strict=True
        ):
            if np.abs(basis - wider @ np.linalg.lstsq(wider, basis)[0]).max() > 1e-9:
                raise ModelError(
                    "The fits are not nested: the second cannot take the shape in time that "
                    f"the first gives {source}->{target}. Compare their aic."
                )
    maximum, theirs = mine, larger.constraints
    _require_parts_within(maximum.process, larger.process)
    if name := theirs.broken_by(
        dict(zip(maximum.process.keys, maximum.process.on_links(maximum.vector), strict=True))
    ):
        raise ModelError(
            f'The fits are not nested: the second has a constraint on "{name}" that the first '
            "lacks. Give the smaller fit every constraint of the larger."
        )


def at_boundary_within(mine: Maximum, theirs: Maximum) -> int:
    """Count the variances and shares of the second model that are zero in the first."""
    links = dict(zip(mine.process.keys, mine.process.on_links(mine.vector), strict=True))
    fixed = dict(zip(mine.process.keys, mine.constraints.is_fixed, strict=True))
    count = 0
    for (part, own), rows in zip(theirs.process.placed, theirs.process.rows, strict=True):
        if not isinstance(part, Latent):
            continue
        name, key = theirs.process.names[rows.start], theirs.process.keys[rows.start]
        free = theirs.constraints.free[own]
        absent = key not in links or (fixed[key] and is_zero(links[key]))
        if theirs.process.is_level[own.start] and free[0] and absent:
            if free[1:].any():
                raise ModelError(
                    f'If "{name}" is zero, the other parameters of that part have no meaning, '
                    "and the likelihood ratio is not chi-squared. Test it without them first."
                )
            count += 1
    return count


def _require_parts_within(few: Process, many: Process) -> None:
    """Refuse further parts that the larger model does not contain."""
    smaller = {part.kind: part for part in few.parts}
    for part in many.parts:
        part.require_contains(smaller.get(part.kind))
    for (part, positions), rows in zip(few.placed, few.rows, strict=True):
        if positions.start >= few.coefficients.stop and not set(few.keys[rows]) <= set(many.keys):
            raise not_nested(part)
