"""The commands and their options. Whatever is slow to import waits until it is needed."""

from collections.abc import Callable, Iterator
from inspect import Parameter, Signature, signature
from pathlib import Path
from typing import Annotated, Any

import typer

from jaxmsm import __version__
from jaxmsm.cli.process import NOT_CONVERGED, plain_messages
from jaxmsm.flags import FLAGS
from jaxmsm.options import PART_OPTIONS

Command = Callable[..., None]

app = typer.Typer(
    add_completion=False,
    no_args_is_help=True,
    pretty_exceptions_enable=False,
    rich_markup_mode=None,
    context_settings={"help_option_names": ["-h", "--help"]},
)


def _option(metavar: str, text: str, **settings: Any) -> Any:
    return typer.Option(metavar=metavar, help=text, **settings)


def _reading_flags(
    file: Annotated[Path, typer.Argument(help="The table: CSV, Excel, Stata and more.")],
    model: Annotated[str, _option("TEXT", 'The transitions, such as "well->ill, ill->dead".')],
    exact: Annotated[
        list[str] | None, _option("STATE", "A state whose entry is exactly timed. Repeat for more.")
    ] = None,
    state_set: Annotated[
        list[str] | None,
        _option("NAME=A,B", "A label that means one of several states. Repeatable."),
    ] = None,
    misclassification: Annotated[
        list[str] | None,
        _option(
            "TEXT", 'Errors in the records, as "1<->2, 2->3". "1->2=0.05" fixes one. Repeatable.'
        ),
    ] = None,
    first_state: Annotated[
        str | None,
        _option(
            "HOW",
            "known, or estimate, which is the default where first records differ and can be wrong.",
        ),
    ] = None,
    layout: Annotated[
        str | None,
        _option("NAME", "visits, spells, waves, intervals or events. Other flags may imply it."),
    ] = None,
    id: Annotated[str | None, _option("COLUMN", "The subject.  [default: id]")] = None,
    time: Annotated[
        str | None, _option("COLUMN", "The time: numbers, dates or durations.  [default: time]")
    ] = None,
    state: Annotated[str | None, _option("COLUMN", "The state, or none.  [default: state]")] = None,
    start: Annotated[
        str | None, _option("COLUMN", "Spells: when each starts.  [default: start]")
    ] = None,
    stop: Annotated[
        str | None, _option("COLUMN", "Spells: when each stops.  [default: stop]")
    ] = None,
    next_state: Annotated[
        str | None,
        _option("COLUMN", "Spells: the state entered at the stop.  [default: next_state]"),
    ] = None,
    censored: Annotated[
        str | None, _option("LABEL", "Spells: a next state that means no move.")
    ] = None,
    status: Annotated[
        str | None,
        _option("COLUMN", "Spells: 1 if the move happened. Intervals: the codes of Surv."),
    ] = None,
    states: Annotated[str | None, _option("A,B,C", "Waves: the column of states for each.")] = None,
    times: Annotated[
        str | None, _option("0,2,4", "Waves: a number, a date or a column for each.")
    ] = None,
    left: Annotated[
        str | None, _option("COLUMN", "Intervals: the left end.  [default: left]")
    ] = None,
    right: Annotated[
        str | None, _option("COLUMN", "Intervals: the right end, or none.  [default: right]")
    ] = None,
    cause: Annotated[
        str | None, _option("COLUMN", "Intervals: which event, among competing ones.")
    ] = None,
    entry: Annotated[
        str | None, _option("COLUMN", "Intervals and events: when follow-up starts.")
    ] = None,
    event: Annotated[
        list[str] | None, _option("STATE=TIME,STATUS", "Events: a state's two columns. Repeatable.")
    ] = None,
    initial: Annotated[
        str | None, _option("STATE", "Events: where everyone starts.  [default: at_risk]")
    ] = None,
    weights: Annotated[str | None, _option("COLUMN", "The subject's weight.")] = None,
    weight_type: Annotated[
        str | None, _option("KIND", "frequency or sampling. Whole weights need it.")
    ] = None,
    cluster: Annotated[
        str | None, _option("COLUMN", "The subject's cluster, for robust errors.")
    ] = None,
    exact_time: Annotated[
        str | None, _option("COLUMN", "1 where a visit is an exactly timed entry.")
    ] = None,
    true_state: Annotated[
        str | None, _option("COLUMN", "1 where a visit is free of error.")
    ] = None,
    entered: Annotated[
        str | None,
        _option("COLUMN", 'When the state of the first visit began, or "first" for then.'),
    ] = None,
    scheduled: Annotated[
        str | None,
        _option("COLUMN", "1 at a visit that the subject did not choose, or the end of follow-up."),
    ] = None,
    changes: Annotated[
        Path | None, _option("FILE", "Covariates that change between visits: id, time, values.")
    ] = None,
    outcome: Annotated[
        list[str] | None,
        _option("COLUMN=NAME", "A measurement and its distribution, as in fev=normal. Repeatable."),
    ] = None,
    origin: Annotated[
        str | None, _option("FROM", 'Count time from a column, a date, or the "first" visit.')
    ] = None,
    unit: Annotated[str | None, _option("NAME", "days, months or years.")] = None,
    date_format: Annotated[
        str | None, _option("FORMAT", "For ambiguous dates, such as %d/%m/%Y.")
    ] = None,
    decimal: Annotated[str | None, _option("MARK", 'For ambiguous numbers: "." or ",".')] = None,
    encoding: Annotated[
        str | None, _option("NAME", "The encoding, if it is guessed wrong.")
    ] = None,
    sheet: Annotated[
        str | None, _option("NAME", "The table to read in a workbook or an R file.")
    ] = None,
    as_recorded: Annotated[
        bool, typer.Option("--as-recorded", help="Stray times and piled dates are true.")
    ] = False,
    covariates: Annotated[
        str | None, _option("FORMULA", 'Proportional effects: "age + sex".')
    ] = None,
    missing: Annotated[
        str | None,
        _option(
            "ACTION",
            "For a missing covariate: carry the last value, drop the subject, or carry,drop.",
        ),
    ] = None,
) -> None:
    """Declare the flags that say how the file and the model are read, for `fit` and `check`."""


def _show_version(asked: bool) -> None:
    if asked:
        print(f"jaxmsm {__version__}")
        raise typer.Exit


@app.callback()
def _main(
    version: Annotated[
        bool,
        typer.Option("--version", callback=_show_version, is_eager=True, help="Show the version."),
    ] = False,
) -> None:
    """Multi-state models for panel data.

    Exits with 0, with 2 for bad input, or with 3 when a fit did not converge.
    """


def _part_flags() -> Iterator[Parameter]:
    """Give a flag for each of the `PART_OPTIONS`."""
    for name, option in PART_OPTIONS.items():
        flag = typer.Option(FLAGS[name], metavar=option.metavar or None, help=option.help)
        kind = Annotated[list[str] | None, flag] if option.metavar else Annotated[bool | None, flag]
        yield Parameter(name, Parameter.KEYWORD_ONLY, default=None, annotation=kind)


def _reading_command(*more: Parameter) -> Callable[[Command], Command]:
    """Register a command, whose ``**flags`` take those of `_reading_flags` and any `more`."""

    def register(command: Command) -> Command:
        *declared, _ = signature(command).parameters.values()
        every = [*signature(_reading_flags).parameters.values(), *declared, *more]
        every.sort(key=lambda flag: flag.default is not Parameter.empty)  # The required come first.
        # Typer reads a command's flags off its signature.
        command.__signature__ = Signature(  # type: ignore[attr-defined]
            [flag.replace(kind=Parameter.KEYWORD_ONLY) for flag in every]
        )
        return app.command()(command)

    return register


@_reading_command(*_part_flags())
def fit(
    out: Annotated[Path, _option("FOLDER", "Where to write the tables and the report.")],
    method: Annotated[
        str | None,
        _option(
            "NAME",
            "npmle (the default); smooth, weibull, gompertz or piecewise, which also take loops; "
            "or an EM of Gomon and Putter: multinomial, poisson, canonical, multinoulli.",
        ),
    ] = None,
    criterion: Annotated[
        str | None, _option("NAME", "Stop on kkt, intensity, likelihood or reduced_gradient.")
    ] = None,
    tol: Annotated[float | None, _option("X", "The criterion's tolerance.", min=0)] = None,
    max_iter: Annotated[int | None, _option("N", "The most updates to make.", min=0)] = None,
    strata: Annotated[
        str | None,
        _option("COLUMN", "Non-parametric baselines for each value, and their contrasts."),
    ] = None,
    starts: Annotated[int | None, _option("N", "Keep the best of N starts.", min=1)] = None,
    substeps: Annotated[int | None, _option("N", "Cut each bin in N parts.", min=1)] = None,
    share_knots: Annotated[
        str | None,
        _option(
            "N",
            "Knots for the origins' shares of dated entries: auto (the default), a number, or "
            "none for the untied estimator, which is biased.",
        ),
    ] = None,
    seed: Annotated[int | None, _option("N", "Seeds the starts and the bootstrap.", min=0)] = None,
    covariates_on: Annotated[
        list[str] | None,
        _option(
            "KEY=FORMULA",
            'A formula for one transition or part, as in "error 1->2=sex". Repeatable.',
        ),
    ] = None,
    cuts: Annotated[
        str | None, _option("6,8,10", "Times at which piecewise-constant intensities change.")
    ] = None,
    shape: Annotated[
        list[str] | None,
        _option("A->B=NAME", "One transition's shape: weibull or gompertz. Repeatable."),
    ] = None,
    segments: Annotated[
        int | None, _option("N", "The pieces of a smooth intensity.", min=1)
    ] = None,
    knots: Annotated[
        list[str] | None,
        _option("T1,T2", 'A smooth fit\'s inner knots, or "A->B=T1,T2". Repeatable.'),
    ] = None,
    smoothing: Annotated[
        list[str] | None,
        _option("X", 'A smooth fit\'s penalty: auto, a number, or "A->B=number". Repeatable.'),
    ] = None,
    shared: Annotated[
        list[str] | None, _option("TERM=A->B,A->C", "Transitions with one coefficient. Repeatable.")
    ] = None,
    fixed: Annotated[
        list[str] | None, _option("NAME=X", 'Hold a parameter, as in "1->2: sex=0". Repeatable.')
    ] = None,
    equal: Annotated[
        list[str] | None, _option("NAME=NAME", 'As in "1->3: rate=2->3: rate". Repeatable.')
    ] = None,
    priors: Annotated[
        list[str] | None,
        typer.Option(
            "--prior",
            metavar="NAME=MEAN,SD",
            help='A normal prior, as in "*: sex=0,1". Repeatable.',
        ),
    ] = None,
    init: Annotated[
        list[str] | None,
        _option("FILE", "Start from a saved fit, or repeat it as NAME=X for values."),
    ] = None,
    devices: Annotated[
        int | None, _option("N", "Split the subjects over N of this machine's GPUs.", min=1)
    ] = None,
    profile: Annotated[
        bool, typer.Option("--profile", help="Give every parameter a profile-likelihood interval.")
    ] = False,
    wald_test: Annotated[
        list[str] | None,
        _option("TERM", 'Test a term, or "age + sex", on all transitions. Repeatable.'),
    ] = None,
    decode: Annotated[
        bool, typer.Option("--decode", help="Write the true state behind each visit.")
    ] = False,
    life_expectancy: Annotated[
        str | None, _option("65,75", "Give life expectancy and lifetime risk from these times.")
    ] = None,
    horizon: Annotated[float | None, _option("TIME", "Count those only up to this time.")] = None,
    discount: Annotated[float | None, _option("RATE", "Discount later time, as by 0.035.")] = None,
    by: Annotated[str | None, _option("COVARIATE", "Compare the groups of a covariate.")] = None,
    markov_test: Annotated[
        bool, typer.Option("--markov-test", help="Test the Markov assumption.")
    ] = False,
    proportional_test: Annotated[
        bool,
        typer.Option("--proportional-test", help="Test whether hazard ratios change with time."),
    ] = False,
    prevalence: Annotated[
        bool, typer.Option("--prevalence", help="Compare observed and expected prevalence.")
    ] = False,
    pearson_test: Annotated[
        int | None, _option("N", "Test the fit against N simulated studies.", min=1)
    ] = None,
    level: Annotated[float | None, _option("P", "The confidence level.  [default: 0.95]")] = None,
    bootstrap: Annotated[
        int | None, _option("N", "Add intervals from N replicates.", min=2)
    ] = None,
    normal_draws: Annotated[
        bool,
        typer.Option(
            "--normal-draws", help="Draw those replicates from the covariance, with no refit."
        ),
    ] = False,
    jobs: Annotated[
        int | None, _option("N", "Run the bootstrap in N processes; -1 is one a core.", min=-1)
    ] = None,
    **flags: object,
) -> None:
    """Fit a model, print its summary, and write tables and a report."""
    options = {**locals(), **flags}
    with plain_messages():
        from jaxmsm.cli import fitting

        converged = fitting.run(options)
    if not converged:
        raise typer.Exit(NOT_CONVERGED)


@_reading_command()
def check(**flags: object) -> None:
    """Show what was read, who moved where, and every problem."""
    with plain_messages():
        from jaxmsm.cli import checking

        checking.run(flags)


@app.command()
def simulate(
    out: Annotated[Path, _option("FILE", "The CSV file to write.")],
    scenario: Annotated[int, _option("N", "From 1 to 6.")] = 1,
    subjects: Annotated[int, _option("N", "How many.", min=1, max=10_000_000)] = 500,
    seed: Annotated[int, _option("N", "The same seed gives the same file.", min=0)] = 0,
) -> None:
    """Simulate visits from a scenario of Gomon and Putter (2024)."""
    with plain_messages():
        from jaxmsm import simulation
        from jaxmsm.cli import output

        out = out.expanduser()
        output.check_writable(out.parent, [out.name])
        visits = simulation.scenario(scenario, subjects, seed)
        with output.staged(out.parent) as draft:
            output.write_csv(visits, draft / out.name)
        model = simulation.truth(scenario).model
        exact = "".join(f" --exact {state}" for state in model.exact)
        print(f"Wrote {len(visits):,} visits of {subjects:,} subjects to {out}.")
        print(f'Its model: --model "{model}"{exact}')
