"""The tables that the command adds when asked: life expectancy, groups and the Markov test."""

from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

import jaxmsm
from jaxmsm.attached import Attached
from jaxmsm.cli.inputs import Flags, numbers
from jaxmsm.data.panel import Panel
from jaxmsm.design.covariates import variable
from jaxmsm.inference.markov import effects_of_time_in_state
from jaxmsm.model.arguments import as_discount, as_level, round_times
from jaxmsm.model.labels import find, listed, quoted, text_of
from jaxmsm.results.contrast import Contrast
from jaxmsm.results.presenting import Presentation
from jaxmsm.results.summary import time_text

_MOST_GROUPS = 10
_PLOTTED_TIMES = 100


class Answer(NamedTuple):
    """A table, by the name of its file and by its caption in the report."""

    name: str
    caption: str
    table: pd.DataFrame


def for_the_page(table: pd.DataFrame, by: str | None) -> pd.DataFrame:
    """Name each group by its column, as in "gender = 1"."""
    if by is None or "group" not in table:
        return table
    first, groups = table["group"].iloc[0], set(table["group"])
    names = {group: f"{by} = {group}" for group in groups}
    names |= {f"{group} less {first}": f"{by} = {group}, minus {by} = {first}" for group in groups}
    table = table.assign(group=table["group"].map(names))
    table.attrs = {key: Attached(for_the_page(x.table, by)) for key, x in table.attrs.items()}
    return table


def check(options: Flags, panel: Panel, continuous: bool) -> None:
    """Refuse what can be refused before the fit."""
    if options["level"] is not None:
        as_level(options["level"])
    as_discount(options["discount"] or 0.0)
    if options["by"] and not (
        options["covariates"] or options["covariates_on"] or options["strata"]
    ):
        raise ValueError("--by applies only with --covariates or --strata, and names one of them.")
    if options["proportional_test"] and not (options["covariates"] or options["covariates_on"]):
        raise ValueError("--proportional-test applies only with --covariates.")
    if options["profile"] or options["pearson_test"]:
        flag = "--profile" if options["profile"] else "--pearson-test"
        if not continuous:
            raise ValueError(
                f"{flag} applies only with --method piecewise, weibull, gompertz or smooth."
            )
        if panel.independent_units is not None:
            raise ValueError(
                f"{flag} takes the subjects for independent and equal, so it does not apply with "
                "sampling weights or --cluster. Leave it out."
            )
    if options["life_expectancy"] is None:
        return
    starts = numbers("--life-expectancy", options["life_expectancy"])
    end = np.inf if options["horizon"] is None else options["horizon"]
    if not (starts and np.isfinite(starts).all() and max(starts) <= end):
        raise ValueError("--life-expectancy needs one time or more, and none after any --horizon.")
    if not continuous and end > panel.time.max():
        raise ValueError(
            f"A non-parametric fit says nothing past the last visit, at {panel.time.max():g}. "
            "Give a --horizon up to that, or use --method weibull or smooth."
        )


def gather(shown: Presentation, options: Flags) -> Iterator[Answer]:
    """Give the tables that the flags ask for."""
    fit, groups, whose = shown.fit, {}, ""
    if options["by"] is not None and not (shown.stratum and shown.ageing):
        groups = _groups(shown, options["by"])
        whose = f", if all subjects had each value of {options['by']}"
        # Strata can begin at different times.
        start = max(shown.start, *(group._curves.start for group in groups.values()))
        end = min(group._curves.end for group in groups.values())
        times, fine = round_times(start, end), np.linspace(start, end, _PLOTTED_TIMES)
        table = _stacked(groups, lambda group: group.state_probabilities(times, start))
        own = {name: x for name, x in groups.items() if not isinstance(x, Contrast)}
        curves = _stacked(own, lambda group: group.state_probabilities(fine, start))
        table.attrs["curves"] = Attached(curves)
        yield Answer("groups", f"The probability of each state{whose}", table)
    if options["life_expectancy"] is not None:
        groups = groups or {"": fit.predict()}
        starts = numbers("--life-expectancy", options["life_expectancy"])
        rate = options["discount"]
        end = np.inf if options["horizon"] is None else options["horizon"]

        def risks(group: Any) -> pd.DataFrame:
            each = {start: group.entry_probabilities(end, start) for start in starts}
            table = pd.concat(each, names=["start"]).reset_index(level=0).drop(columns="time")
            # In the end, everybody is in a model's only absorbing state.
            sure = fit.model.absorbing * bool(np.isinf(end) and len(fit.model.absorbing) == 1)
            return table[(table["from_state"] != table["to_state"]) & ~table["to_state"].isin(sure)]

        until = "over the rest of life" if np.isinf(end) else f"up to time {time_text(end)}"
        worth = f", discounted at {rate:g}" if rate else ""
        years = _stacked(
            groups, lambda group: group.life_expectancy(starts, end=end, discount=rate or 0)
        )
        yield Answer(
            "life_expectancy", f"The expected time in each state {until}{worth}{whose}", years
        )
        caption = f"The chance of entering each state {until}{whose}"
        yield Answer("entry_probabilities", caption, _stacked(groups, risks))
    if options["markov_test"]:
        caption = (
            "A test of the Markov assumption: the log hazard ratio for one more unit of time since "
            "the subject was first seen in the state. A small p-value speaks against the assumption"
            ", which --sojourn lifts"
        )
        yield Answer("markov_test", caption, effects_of_time_in_state(fit))
    if options["proportional_test"]:
        caption = (
            "A test of proportional hazards. A small p-value speaks for an effect that changes"
        )
        yield Answer("proportional_test", caption, jaxmsm.proportional_test(fit))
    if options["prevalence"]:
        caption = (
            "The number in each state by their latest record, and what the model expects of it"
        )
        yield Answer(
            "prevalence",
            caption,
            jaxmsm.prevalence(fit, level=shown.level, seed=options["seed"] or 0),
        )
    if options["pearson_test"] is not None:
        test = jaxmsm.pearson_test(fit, options["pearson_test"], seed=options["seed"] or 0)
        row = {
            "statistic": test.statistic,
            "replicates": len(test.simulated),
            "p_value": test.p_value,
        }
        caption = "Pearson's test. A small p-value speaks against the model"
        yield Answer("pearson_test", caption, pd.DataFrame([row]))
    if options["wald_test"]:
        rows = [
            {"terms": x, **jaxmsm.wald_test(fit, x.split("+"))._asdict()}
            for x in options["wald_test"]
        ]
        yield Answer("wald_tests", "Joint Wald tests of no effect", pd.DataFrame(rows))
    if options["profile"]:
        caption = "The parameters, with profile-likelihood intervals"
        yield Answer("profile_intervals", caption, fit.estimates("profile"))  # type: ignore[attr-defined]


def _groups(shown: Presentation, by: str) -> dict[str, Any]:
    """Predict for the study's subjects as they entered it, with one covariate set to each value."""
    fit, panel, terms = shown.fit, shown.panel, shown.terms
    assert panel is not None
    names = [*dict.fromkeys([*(terms.for_curves if terms else ()), *shown.strata_columns])]
    if len(found := find(by, names)) != 1:
        raise ValueError(f"--by is one of the covariates {listed(names)}, and not {quoted(by)}.")
    name = names[found[0]]
    table = pd.DataFrame({column: variable(panel, column) for column in names})
    table = table.groupby(panel.subject).bfill()[panel.first]
    values = (terms and terms.variables.get(name)) or sorted(table[name].dropna().unique().tolist())
    if len(values) > _MOST_GROUPS and name not in shown.strata_columns:
        raise ValueError(f"--by takes a covariate with at most {_MOST_GROUPS} values.")
    groups: dict[str, Any] = {
        text_of(value): fit.predict(table.assign(**{name: value}), weights=panel.weights)
        for value in values
    }
    reference, *others = groups
    return groups | {
        f"{other} less {reference}": jaxmsm.contrast(groups[other], groups[reference])
        for other in others
    }


def _stacked(groups: dict[str, Any], ask: Callable[[Any], pd.DataFrame]) -> pd.DataFrame:
    table = pd.concat({name: ask(group) for name, group in groups.items()}, names=["group"])
    table = table.reset_index(level=0).reset_index(drop=True)
    return table.drop(columns="group") if list(groups) == [""] else table
