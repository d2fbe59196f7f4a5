"""The commands and their options. Whatever is slow to import waits until it is needed."""

import inspect
from collections.abc import Callable
from pathlib import Path
from typing import Annotated, Any

import typer

from jaxmsm import __version__
from jaxmsm.cli.process import NOT_CONVERGED, plain_messages
from jaxmsm.flags import FLAGS
from jaxmsm.options import PART_OPTIONS

app = typer.Typer(
    add_completion=False,
    no_args_is_help=True,
    pretty_exceptions_enable=False,
    rich_markup_mode=None,
    context_settings={"help_option_names": ["-h", "--help"]},
)


def _option(metavar: str, text: str, **settings: Any) -> Any:
    return typer.Option(metavar=metavar, help=text, **settings)


File = Annotated[Path, typer.Argument(help="The table: CSV, Excel, Stata and more.")]
Transitions = Annotated[str, _option("TEXT", 'The transitions, such as "well->ill, ill->dead".')]
Exact = Annotated[
    list[str] | None, _option("STATE", "A state whose entry is exactly timed. Repeat for more.")
]
StateSet = Annotated[
    list[str] | None, _option("NAME=A,B", "A label that means one of several states. Repeatable.")
]
Misclassification = Annotated[
    list[str] | None,
    _option("TEXT", 'Errors in the records, as "1<->2, 2->3". "1->2=0.05" fixes one. Repeatable.'),
]
FirstState = Annotated[
    str | None,
    _option(
        "HOW",
        "known, or estimate, which is the default where first records differ and can be wrong.",
    ),
]
TrueState = Annotated[str | None, _option("COLUMN", "1 where a visit is free of error.")]
Entered = Annotated[
    str | None, _option("COLUMN", 'When the state of the first visit began, or "first" for then.')
]
Scheduled = Annotated[
    str | None,
    _option("COLUMN", "1 at a visit that the subject did not choose, or the end of follow-up."),
]
Outcome = Annotated[
    list[str] | None,
    _option("COLUMN=NAME", "A measurement and its distribution, as in fev=normal. Repeatable."),
]
Layout = Annotated[
    str | None,
    _option("NAME", "visits, spells, waves, intervals or events. Other flags may imply it."),
]
Id = Annotated[str | None, _option("COLUMN", "The subject.  [default: id]")]
Time = Annotated[
    str | None, _option("COLUMN", "The time: numbers, dates or durations.  [default: time]")
]
State = Annotated[str | None, _option("COLUMN", "The state, or none.  [default: state]")]
Start = Annotated[str | None, _option("COLUMN", "Spells: when each starts.  [default: start]")]
Stop = Annotated[str | None, _option("COLUMN", "Spells: when each stops.  [default: stop]")]
NextState = Annotated[
    str | None, _option("COLUMN", "Spells: the state entered at the stop.  [default: next_state]")
]
Censored = Annotated[str | None, _option("LABEL", "Spells: a next state that means no move.")]
Status = Annotated[
    str | None, _option("COLUMN", "Spells: 1 if the move happened. Intervals: the codes of Surv.")
]
States = Annotated[str | None, _option("A,B,C", "Waves: the column of states for each.")]
Times = Annotated[str | None, _option("0,2,4", "Waves: a number, a date or a column for each.")]
Left = Annotated[str | None, _option("COLUMN", "Intervals: the left end.  [default: left]")]
Right = Annotated[
    str | None, _option("COLUMN", "Intervals: the right end, or none.  [default: right]")
]
Cause = Annotated[str | None, _option("COLUMN", "Intervals: which event, among competing ones.")]
Entry = Annotated[str | None, _option("COLUMN", "Intervals and events: when follow-up starts.")]
Event = Annotated[
    list[str] | None, _option("STATE=TIME,STATUS", "Events: a state's two columns. Repeatable.")
]
Initial = Annotated[
    str | None, _option("STATE", "Events: where everyone starts.  [default: at_risk]")
]
Weights = Annotated[str | None, _option("COLUMN", "The subject's weight.")]
WeightType = Annotated[str | None, _option("KIND", "frequency or sampling. Whole weights need it.")]
Cluster = Annotated[str | None, _option("COLUMN", "The subject's cluster, for robust errors.")]
ExactTime = Annotated[str | None, _option("COLUMN", "1 where a visit is an exactly timed entry.")]
Origin = Annotated[
    str | None, _option("FROM", 'Count time from a column, a date, or the "first" visit.')
]
Unit = Annotated[str | None, _option("NAME", "days, months or years.")]
DateFormat = Annotated[str | None, _option("FORMAT", "For ambiguous dates, such as %d/%m/%Y.")]
Decimal = Annotated[str | None, _option("MARK", 'For ambiguous numbers: "." or ",".')]
Encoding = Annotated[str | None, _option("NAME", "The encoding, if it is guessed wrong.")]
Sheet = Annotated[str | None, _option("NAME", "The table to read in a workbook or an R file.")]
AsRecorded = Annotated[
    bool, typer.Option("--as-recorded", help="Stray times and piled dates are true.")
]
Covariates = Annotated[str | None, _option("FORMULA", 'Proportional effects: "age + sex".')]
Missing = Annotated[
    str | None, _option("ACTION", '"drop" leaves out subjects with a missing covariate.')
]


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


def _with_part_flags(command: Callable[..., None]) -> Callable[..., None]:
    """Give a command that ends in ``**parts`` a flag for each of the `PART_OPTIONS`."""
    *parameters, _ = inspect.signature(command).parameters.values()
    for name, option in PART_OPTIONS.items():
        flag = typer.Option(FLAGS[name], metavar=option.metavar or None, help=option.help)
        kind = Annotated[list[str] | None, flag] if option.metavar else Annotated[bool | None, flag]
        parameters.append(
            inspect.Parameter(name, inspect.Parameter.KEYWORD_ONLY, default=None, annotation=kind)
        )
    command.__signature__ = inspect.Signature(parameters)  # type: ignore[attr-defined]
    return command


@app.command()
@_with_part_flags
def fit(
    file: File,
    model: Transitions,
    out: Annotated[Path, _option("FOLDER", "Where to write the tables and the report.")],
    exact: Exact = None,
    state_set: StateSet = None,
    misclassification: Misclassification = None,
    first_state: FirstState = None,
    layout: Layout = None,
    id: Id = None,
    time: Time = None,
    state: State = None,
    start: Start = None,
    stop: Stop = None,
    next_state: NextState = None,
    censored: Censored = None,
    status: Status = None,
    states: States = None,
    times: Times = None,
    left: Left = None,
    right: Right = None,
    cause: Cause = None,
    entry: Entry = None,
    event: Event = None,
    initial: Initial = None,
    weights: Weights = None,
    weight_type: WeightType = None,
    cluster: Cluster = None,
    exact_time: ExactTime = None,
    true_state: TrueState = None,
    entered: Entered = None,
    scheduled: Scheduled = None,
    outcome: Outcome = None,
    origin: Origin = None,
    unit: Unit = None,
    date_format: DateFormat = None,
    decimal: Decimal = None,
    encoding: Encoding = None,
    sheet: Sheet = None,
    as_recorded: AsRecorded = False,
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
    covariates: Covariates = None,
    missing: Missing = None,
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
    **parts: object,
) -> None:
    """Fit a model, print its summary, and write tables and a report."""
    options = {**locals(), **parts}
    with plain_messages():
        from jaxmsm.cli import fitting

        converged = fitting.run(options)
    if not converged:
        raise typer.Exit(NOT_CONVERGED)


@app.command()
def check(
    file: File,
    model: Transitions,
    exact: Exact = None,
    state_set: StateSet = None,
    misclassification: Misclassification = None,
    first_state: FirstState = None,
    layout: Layout = None,
    id: Id = None,
    time: Time = None,
    state: State = None,
    start: Start = None,
    stop: Stop = None,
    next_state: NextState = None,
    censored: Censored = None,
    status: Status = None,
    states: States = None,
    times: Times = None,
    left: Left = None,
    right: Right = None,
    cause: Cause = None,
    entry: Entry = None,
    event: Event = None,
    initial: Initial = None,
    weights: Weights = None,
    weight_type: WeightType = None,
    cluster: Cluster = None,
    exact_time: ExactTime = None,
    true_state: TrueState = None,
    entered: Entered = None,
    scheduled: Scheduled = None,
    outcome: Outcome = None,
    origin: Origin = None,
    unit: Unit = None,
    date_format: DateFormat = None,
    decimal: Decimal = None,
    encoding: Encoding = None,
    sheet: Sheet = None,
    as_recorded: AsRecorded = False,
    covariates: Covariates = None,
    missing: Missing = None,
) -> None:
    """Show what was read, who moved where, and every problem."""
    options = dict(locals())
    with plain_messages():
        from jaxmsm.cli import checking

        checking.run(options)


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
