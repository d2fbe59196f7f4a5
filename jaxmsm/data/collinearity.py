"""Find a coefficient that the data cannot tell from the others."""

import numpy as np

from jaxmsm.arrays import Floats
from jaxmsm.data.panel import Panel
from jaxmsm.data.risk import at_risk
from jaxmsm.errors import DataError
from jaxmsm.formulas.terms import Terms
from jaxmsm.model.labels import listed, quoted

# A column counts as a combination of others when this share of its length is left, as in R's lm.
_COLLINEAR = 1e-7


def check_rank(panel: Panel, spec: Terms, matrix: Floats) -> None:
    """Refuse a coefficient that the baselines and the other coefficients can stand in for."""
    if not spec.n_coefficients:
        return
    blocks = []
    for slots, rows in zip(spec.slots.T, at_risk(panel).T, strict=True):
        if rows.any() and (slots >= 0).any():
            x = matrix[np.ix_(rows, slots >= 0)]
            # The triangle of a QR has the lengths and angles of the columns, in a few rows.
            triangle = np.linalg.qr((x - x.mean(axis=0)) / np.sqrt(len(x)), mode="r")
            blocks.append(np.zeros((len(triangle), spec.n_coefficients)))
            blocks[-1][:, slots[slots >= 0]] = triangle
    stacked = np.vstack([*blocks, np.zeros((spec.n_coefficients,) * 2)])
    lengths = np.linalg.norm(stacked, axis=0)
    left = np.abs(np.diag(np.linalg.qr(stacked, mode="r")))
    flat = lengths < 1e-10
    lost = np.flatnonzero(flat | (left < _COLLINEAR * lengths))
    if not len(lost):
        return
    bad, names = int(lost[0]), {slot: name for slot, _, name in spec.rows()}
    where = [panel.model.transitions[t] for slot, t, _ in spec.rows() if slot == bad]
    if flat[bad]:
        cause = "is constant"
    else:
        share = np.linalg.lstsq(stacked[:, :bad], stacked[:, bad])[0] * lengths[:bad]
        others = dict.fromkeys(
            names[int(k)] for k in np.flatnonzero(abs(share) > 1e-5 * lengths[bad])
        )
        cause = f"is collinear with {listed(others)}"
    raise DataError(
        f"The term {quoted(names[bad])} {cause} among those at risk of "
        f"{' and '.join(f'{a}->{b}' for a, b in where)}, so its effect there cannot be estimated. "
        "Remove a term, merge categories, or give each transition its own formula."
    )
