import pytest
import typer

from jaxmsm import flags
from jaxmsm.cli.commands import app
from jaxmsm.flags import as_flags
from jaxmsm.results.replicates import unconverged_replicates


@pytest.mark.parametrize(
    ("python", "command"),
    [
        ("try substeps= or fit_piecewise.", "try --substeps or --method piecewise."),
        ("more starts (starts=32) may", "more starts (--starts 32) may"),
        (
            "Raise max_iter, or go on from here with init=fit and the same options.",
            "Raise --max-iter.",
        ),
        ("above tol. Or pass tol=1e-4.", "above --tol. Or pass --tol 1e-4."),
        ("Check them with jaxmsm.bootstrap.", "Check them with --bootstrap."),
        ('pass exact=["very ill", "dead"] now', 'pass --exact "very ill,dead" now'),
        ("such as cuts=[6, 8.5].", "such as --cuts 6,8.5."),
        ("pass right=None.", "pass --right none."),
        ('pass decimal="," (in the command, --decimal).', 'pass --decimal ",".'),
        ("criterion must be one of", "--criterion must be one of"),
        ("its `encoding`.", "its --encoding."),
    ],
)
def test_arguments_become_flags(python, command):
    assert as_flags(python) == command


@pytest.mark.parametrize(
    "message",
    [
        'The states are "max_iter" and "start=1".',
        "There is no file data/exact_time.csv, C:\\tol\\a.csv or exact_time.csv.",
        "Nobody makes the move tol->next_state in this fit.",
        "The starts disagree on the state, at that time.",
        "--max-iter does not apply.",
        "Give the sheet (in the command, --sheet).",
    ],
)
def test_the_users_words_and_plain_words_stay(message):
    assert as_flags(message) == message


def test_advice_with_no_flag_is_left_out():
    assert as_flags(unconverged_replicates(1, 9)).endswith(
        "kept in the intervals. If they are many, refit with a higher --max-iter."
    )


def test_the_table_and_the_command_have_the_same_flags():
    offered = {flag for p in typer.main.get_command(app).commands["fit"].params for flag in p.opts}
    no_argument = {"file", "--model", "--out", "--layout", "--event", "--bootstrap"}
    no_argument |= {"--by", "--decode", "--horizon", "--life-expectancy", "--markov-test"}
    no_argument |= {"--profile", "--wald-test", "--prevalence", "--pearson-test"}
    no_argument |= {"--covariates-on", "--normal-draws", "--proportional-test"}
    assert set(flags.FLAGS.values()) == offered - no_argument
