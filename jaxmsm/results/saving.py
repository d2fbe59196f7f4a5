"""What every saved fit holds, and how it is read back. Each kind of fit adds its own contents."""

import re
from dataclasses import asdict, replace
from typing import Any

from jaxmsm.confidence import DEFAULT_LEVEL
from jaxmsm.model import Model
from jaxmsm.model.arguments import as_level
from jaxmsm.results.effects import read_effects
from jaxmsm.results.sample import read_sample
from jaxmsm.storage.archive import Contents, Reader

_SAVED: dict[str, Any] = {
    "log_likelihood": float,
    "converged": bool,
    "n_iter": int,
    "options": dict,
    "device": str,
}
_HISTORY = {"iteration": "i", "log_likelihood": "f", "kkt_violation": "f"}
# Release 0.3.0 listed some ids in its warning of stray times.
_NAMED_SUBJECTS = re.compile(r": subject .*(?=\. Correct a time that is a slip)", re.DOTALL)


def contents_of(fit: Any) -> Contents:
    manifest = {name: getattr(fit, name) for name in _SAVED} | {
        "kind": fit._kind,
        "model": fit.model.to_dict(),
        "warnings": fit._warnings,
        "sample": asdict(fit._sample),
        "level": None,
        "wald_level": fit._wald_level,
    }
    contents = Contents(manifest, {"history": fit._history}).joined(fit._effects.contents())
    if fit._draws is not None:
        contents = contents.joined(fit._draws.contents())
    return contents.joined(fit._further_contents())


def read_fit(kind: Any, file: Reader) -> Any:
    """Invert `contents_of`, for a fit of this class."""
    saved = file.manifest
    model = Model.from_dict(saved["model"])
    effects = read_effects(file, model)
    fit = kind(
        model=model,
        **{name: read(saved[name]) for name, read in _SAVED.items()},
        _sample=read_sample(saved["sample"], model),
        _effects=effects,
        _history=file.columns("history", _HISTORY),
        _warnings=tuple(_NAMED_SUBJECTS.sub("", str(text)) for text in saved["warnings"]),
        _wald_level=as_level(saved.get("wald_level", DEFAULT_LEVEL)),
        **kind._read_further(file, model, effects),
    )
    if saved["level"] is not None:
        fit = replace(fit, _draws=fit._read_draws(file))
    # Parts that are each well formed and do not belong together fail here, as damage.
    fit.summary()
    return fit
