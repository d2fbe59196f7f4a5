"""Choose the layout of the file from the flags, and read it."""

from typing import Any

from jaxmsm.flags import FLAGS
from jaxmsm.layouts.records import VisitRows
from jaxmsm.layouts.visits import Visits, as_records
from jaxmsm.model.labels import listed, quoted, suggestion

# The flags of each layout, named as the arguments of Visits and its from_ methods.
LAYOUTS = {
    "visits": ("id", "time", "state", "exact_time", "true_state", "scheduled"),
    "spells": ("id", "start", "stop", "state", "next_state", "status", "censored"),
    "waves": ("id", "states", "times"),
    "intervals": ("id", "left", "right", "status", "entry", "cause"),
    "events": ("id", "event", "initial", "entry"),
}
_SHARED = (
    "weights",
    "weight_type",
    "cluster",
    "origin",
    "unit",
    "date_format",
    "decimal",
    "encoding",
    "sheet",
    "entered",
    "as_recorded",
    "changes",
)


class _Unchecked(Visits):
    """Visits that keep their problems, to be listed with those that the model shows."""

    def _hold(self, records: VisitRows) -> Visits:
        self._records = records
        return self


def read_layout(options: dict[str, Any]) -> VisitRows:
    """Read the file in the layout that --layout names, or that the other flags imply."""
    given = {name: options[name] for names in LAYOUTS.values() for name in names}
    given = {name: value for name, value in given.items() if value not in (None, [])}
    layout = _choose(options["layout"], list(given))
    if layout == "waves":
        if not {"states", "times"} <= set(given):
            raise ValueError("Waves need --states and --times, as in --states s1,s2 --times 0,2.")
        for name in ("states", "times"):
            given[name] = [item.strip() for item in given[name].split(",")]
    if layout == "events":
        given["events"] = _events(given.pop("event", []))
    optional = {
        "waves": "id",
        "intervals": "right",
        "visits": "state" if options["outcome"] else None,
    }.get(layout)
    if optional in given and given[optional].casefold() == "none":
        given[optional] = None
    read = _Unchecked if layout == "visits" else getattr(_Unchecked, f"from_{layout}")
    return as_records(read(options["file"], **given, **{name: options[name] for name in _SHARED}))


def _choose(layout: str | None, given: list[str]) -> str:
    """Give the layout, and refuse a flag that it would ignore."""
    if layout is not None and layout not in LAYOUTS:
        raise ValueError(
            f"--layout is one of {listed(LAYOUTS)}, and not {quoted(layout)}."
            + suggestion(layout, list(LAYOUTS))
        )
    fitting = [name for name, flags in LAYOUTS.items() if set(given) <= set(flags)]
    if layout is None and len(fitting) > 1 and "visits" not in fitting:
        raise ValueError(f"Say how the file is laid out, with --layout {' or '.join(fitting)}.")
    chosen = layout or max(LAYOUTS, key=lambda name: len(set(given) & set(LAYOUTS[name])))
    for name in given:
        if name not in LAYOUTS[chosen]:
            taken = ", ".join(FLAGS.get(flag, f"--{flag}") for flag in LAYOUTS[chosen])
            raise ValueError(
                f"{FLAGS.get(name, f'--{name}')} does not apply to --layout {chosen}, which takes "
                f"{taken}."
            )
    return chosen


def _events(texts: list[str]) -> dict[str, tuple[str, str]]:
    events: dict[str, tuple[str, str]] = {}
    for text in texts or [""]:
        state, _, columns = text.rpartition("=")
        time, *status = columns.split(",")
        if not state.strip() or state in events or len(status) != 1:
            raise ValueError(
                "Give --event once for each state, with its columns of times and of statuses, as "
                "in --event ill=ill_time,ill_status."
            )
        events[state] = time, status[0]
    return events
