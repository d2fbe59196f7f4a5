import pytest

import jaxmsm
from jaxmsm.cli import checking
from jaxmsm.data.building import build_panel
from tests.cli.test_command import STUDY, fit, run, summary

SPELLS = "id,start,stop,state,next_state\n1,0,2,a,b\n1,2,3,b,a\n1,3,7,a,end\n2,0,4,a,end\n"
# Each is one subject who is in "at_risk" at 0 and at 1, and in "event" at 3.
EXACT, SEEN = ([0, 1, 3], [False, False, True]), ([0, 1, 3], [False] * 3)


@pytest.mark.parametrize(
    ("text", "flags", "expected"),
    [
        (
            "id,start,stop,state,next_state\n1,0,1,at_risk,\n1,1,3,at_risk,event",
            "--layout spells",
            EXACT,
        ),
        (
            "n,a,b,from,to,d\n1,0,1,at_risk,event,0\n1,1,3,at_risk,event,1",
            "--id n --start a --stop b --state from --next-state to --status d",
            EXACT,
        ),
        ("id,a,b,c,t\n1,at_risk,at_risk,event,1", "--states a,b,c --times 0,t,3", SEEN),
        ("a,b,c\nat_risk,at_risk,event", "--states a,b,c --times 0,1,3 --id none", SEEN),
        ("left,right\n1,3", "--layout intervals", SEEN),
        (
            "l,r,s,in,why\n1,3,3,0,event",
            "--left l --right r --status s --entry in --cause why",
            SEEN,
        ),
        ("t,s\n3,2", "--left t --right none --status s", ([0, 3], [False, True])),
        (
            "t,s,in\n3,1,1",
            "--event event=t,s --entry in --initial at_risk",
            ([1, 3], [False, True]),
        ),
    ],
)
def test_each_layout_is_read(tmp_path, monkeypatch, text, flags, expected):
    panels = []

    def keep(*arguments):
        panels.append(build_panel(*arguments))
        return panels[0]

    monkeypatch.setattr(checking, "build_panel", keep)
    (tmp_path / "a.csv").write_text(text)
    result = run("check", tmp_path / "a.csv", "--model", "at_risk->event", *flags.split())
    assert (result.exit_code, result.stderr) == (0, "")
    assert (panels[0].time.tolist(), panels[0].exact.tolist()) == expected


def test_spells_with_recovery_are_fitted(tmp_path, monkeypatch):
    monkeypatch.setattr(jaxmsm, "write_report", lambda _, path, **more: path.touch(), raising=False)
    (tmp_path / "a.csv").write_text(SPELLS)
    flags = ["--censored", "end", "--method", "piecewise"]
    assert fit(tmp_path / "out", *flags, file=tmp_path / "a.csv", model="a<->b").exit_code == 0
    rates = jaxmsm.load(tmp_path / "out" / "fit.jaxmsm").intensities()["estimate"]
    assert rates.tolist() == pytest.approx([1 / 10, 1], rel=1e-5)
    assert summary(tmp_path / "out")["model"]["exact"] == ["a", "b"]


def test_check_lists_the_problems_of_spells_with_the_models(tmp_path):
    (tmp_path / "a.csv").write_text(SPELLS.replace("1,3,7", "1,4,7"))
    result = run("check", tmp_path / "a.csv", "--model", "a<->b", "--layout", "spells")
    assert result.exit_code == 2
    for part in ["2 kinds of problem", "Gaps between spells", "pass the label as --censored"]:
        assert part in result.stderr


@pytest.mark.parametrize(
    ("flags", "message"),
    [
        ("--layout spell", 'Did you mean "spells"'),
        ("--layout waves --time t", "--time does not apply to --layout waves"),
        ("--start a --stop b --left c", "--left does not apply to --layout spells"),
        ("--status s", "--layout spells or intervals"),
        ("--states a,b", "need --states and --times"),
        ("--states state,time --times 0", "--states and --times need one item"),
        ("--layout events", "--event ill=ill_time,ill_status"),
        ("--event ill=time", "--event ill=ill_time,ill_status"),
        ("--start time", 'no column "stop" for --stop'),
    ],
)
def test_flags_that_fit_no_layout(flags, message):
    result = run("check", STUDY, "--model", "1->2", *flags.split())
    assert result.exit_code == 2
    assert message in result.stderr


@pytest.mark.parametrize(
    ("text", "flags"),
    [
        ("who,t,s,x\np,3,1,0", "--event event=t,s"),
        ("who,t,s,x\np,3,1,0", "--left t --right none --status s"),
        ("who,a,b,x\np,at_risk,event,0", "--states a,b --times 0,3"),
    ],
)
def test_every_layout_takes_ids_and_changes(tmp_path, monkeypatch, text, flags):
    panels = []
    monkeypatch.setattr(
        checking, "build_panel", lambda *given: panels.append(build_panel(*given)) or panels[0]
    )
    (tmp_path / "a.csv").write_text(text)
    (tmp_path / "changes.csv").write_text("who,time,x\np,2,1")
    more = ["--id", "who", "--changes", tmp_path / "changes.csv", *flags.split()]
    result = run("check", tmp_path / "a.csv", "--model", "at_risk->event", *more)
    assert (result.exit_code, result.stderr) == (0, "")
    assert (panels[0].ids.tolist(), panels[0].time.tolist()) == (["p"], [0, 2, 3])
