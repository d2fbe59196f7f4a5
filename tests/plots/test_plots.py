import itertools

import matplotlib
import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest
from matplotlib.backends.backend_agg import FigureCanvasAgg
from matplotlib.colors import to_hex
from matplotlib.figure import Figure
from matplotlib.patches import FancyArrowPatch
from matplotlib.text import Text

from jaxmsm import plots
from jaxmsm.model import Model
from jaxmsm.plots import style
from jaxmsm.simulation import truth
from tests.plots.gallery import AWKWARD, ILLNESS_DEATH, LONG, TEETH, gallery

NAMES = list(gallery(ILLNESS_DEATH))


def drawn_labels(figure, monkeypatch):
    """Draw a figure, and give each label that reached the canvas with its extent."""
    seen, draw = {}, Text.draw

    def record(text, renderer):
        draw(text, renderer)
        if text.get_visible() and text.get_text().strip():
            seen[text] = text.get_window_extent(renderer)

    monkeypatch.setattr(Text, "draw", record)
    FigureCanvasAgg(figure).draw()
    return seen


@pytest.mark.parametrize("name", NAMES)
@pytest.mark.parametrize(("model", "width"), [(TEETH, 4.5), (LONG, 6.4), (AWKWARD, 4.5)])
def test_no_label_overlaps_is_cut_off_or_is_read_as_a_formula(name, model, width, monkeypatch):
    figure = Figure(figsize=(width, 3))
    gallery(model)[name](ax=style.new_axes(figure))
    labels = drawn_labels(figure, monkeypatch)
    assert len(labels) >= 4
    for text, box in labels.items():
        assert all(figure.bbox.padded(0.5).contains(*corner) for corner in box.corners()), text
        assert "$" not in text.get_text() or not text.get_parse_math(), text
    for (a, first), (b, second) in itertools.combinations(labels.items(), 2):
        assert not first.padded(-0.5).overlaps(second), (a, b)


@pytest.mark.parametrize("width", [3.4, 4.5])
@pytest.mark.parametrize("ends", [(2019, 2021), (2020.1, 2020.2), (0, 0.0017), (-2e4, 2e4)])
def test_long_times_have_room_and_are_shown_in_full(ends, width, monkeypatch):
    table = pd.DataFrame({"time": ends, "estimate": [0, 1], "from_state": "a", "to_state": "b"})
    ax = plots.cumulative_intensities(table, "a->b", ax=style.new_axes(Figure((width, 3))))
    labels = drawn_labels(ax.figure, monkeypatch)
    ticks = [text for text in ax.get_xticklabels() if text in labels]
    assert len(ticks) >= 2
    for tick in ticks:
        assert float(tick.get_text().replace("−", "-")) == pytest.approx(tick.get_position()[0])
    assert all(labels[b].x0 - labels[a].x1 > 4 for a, b in itertools.pairwise(ticks))


def test_labels_show_as_typed():
    ax = gallery(AWKWARD)["stacked"]()
    assert [text.get_text() for text in ax.get_legend().get_texts()][:4] == list(AWKWARD.states)
    assert [text.get_text() for text in plots.diagram(AWKWARD).texts] == list(AWKWARD.states)


def test_plots_use_the_given_axes_and_change_no_setting():
    before = dict(matplotlib.rcParams)
    for draw in gallery(ILLNESS_DEATH).values():
        figure = Figure(figsize=(5, 4))
        ax = figure.add_subplot()
        assert draw(ax=ax) is ax
        assert figure.get_size_inches().tolist() == [5, 4]
    assert not plt.get_fignums()
    assert dict(matplotlib.rcParams) == before


def test_a_state_keeps_its_colour():
    draw = gallery(ILLNESS_DEATH)
    ill = to_hex(draw["stacked"]().collections[1].get_facecolor()[0])
    assert to_hex(draw["diagram"]().texts[1].get_bbox_patch().get_facecolor()) == ill
    assert draw["histories"]().lines[1].get_color() == ill
    assert draw["intensities"]().lines[0].get_color() == ill
    many = Model([(k, k + 1) for k in range(24)])
    assert len({style.colour(many, state) for state in many.states}) == 25


def test_stacked_heights_are_the_probabilities():
    true = truth(1)
    ax = plots.stacked(true.state_probabilities([0, 5]), true.model, step=False)
    corners = ax.collections[1].get_paths()[0].vertices
    heights = corners[corners[:, 0] == 5, 1]
    assert heights.min() == pytest.approx(np.exp(-0.75))
    assert np.ptp(heights) == pytest.approx(2 * (np.exp(-0.5) - np.exp(-0.75)))


def test_a_line_fades_just_where_few_are_at_risk_and_has_its_band():
    table = pd.DataFrame(
        {"time": [0, 1, 2, 3, 4], "estimate": [0, 1, 2, 3, np.nan], "at_risk": [0, 2, 9, 9, 9]}
    ).assign(from_state="a", to_state="b", ci_lower=-1, ci_upper=7)
    ax = plots.cumulative_intensities(table[::-1], "a->b")
    assert {line.get_alpha(): line.get_xdata().tolist() for line in ax.lines} == {
        0.3: [0, 1],
        1: [1, 2, 3],
    }
    assert {line.get_drawstyle() for line in ax.lines} == {"steps-post"}
    assert set(ax.collections[0].get_paths()[0].vertices[:, 1]) == {-1, 7}


def test_impossible_pairs_are_not_drawn():
    true = truth(1)
    ax = plots.probabilities(true.transition_probabilities([1, 2]), true.model)
    names = [text.get_text() for text in ax.get_legend().get_texts()]
    assert names == ["1 → 1", "1 → 2", "1 → 3", "2 → 2", "2 → 3"]


@pytest.mark.parametrize("model", [ILLNESS_DEATH, TEETH, LONG])
def test_each_arrow_runs_between_its_boxes_and_through_no_other(model):
    ax = plots.diagram(model)
    ax.figure.canvas.draw()
    boxes = [text.get_bbox_patch().get_window_extent() for text in ax.texts]
    arrows = ax.findobj(FancyArrowPatch)
    for arrow, source, target in zip(arrows, model.sources, model.targets, strict=True):
        path = arrow.get_path().transformed(ax.transData)
        points = np.vstack([curve(np.linspace(0, 1, 30)) for curve, _ in path.iter_bezier()][1:2])
        assert boxes[source].padded(8).contains(*points[0])
        assert boxes[target].padded(8).contains(*points[-1])
        # The corners are round, so an arrow may end just inside a box's rectangle.
        assert not any(box.padded(-3).count_contains(points) for box in boxes)


def test_an_infinite_ratio_is_an_arrowhead_at_the_edge():
    table = pd.DataFrame(
        {"term": ["x", "y", "z"], "hazard_ratio": [2, np.inf, 0], "ci_lower": [1, np.nan, np.nan]}
    ).assign(from_state="a", to_state="b", ci_upper=[4, np.nan, np.nan])
    ax = plots.forest(table, "a->b")
    marks = {line.get_marker(): line.get_xdata()[0] for line in ax.lines}
    assert (marks["<"], marks["o"], marks[">"]) == (ax.get_xlim()[0], 2, ax.get_xlim()[1])


def test_histories_show_chosen_subjects_and_sets_of_states():
    visits = pd.DataFrame({"id": list("xxyyz"), "time": range(5), "state": [1, 2, 1, "any", 1]})
    ax = plots.histories(visits, "1->2", subjects=["y", "x"])
    assert [label.get_text() for label in ax.get_yticklabels()] == ["y", "x"]
    assert [line.get_xydata().tolist() for line in ax.lines] == [
        [[0, 1], [2, 0]],
        [[1, 1]],
        [[3, 0]],
    ]
    with pytest.raises(ValueError, match=r"no subjects \['w'\]"):
        plots.histories(visits, "1->2", subjects=["w"])


def test_the_wrong_table_is_explained():
    true = truth(1)
    with pytest.raises(ValueError, match="columns state"):
        plots.stacked(true.cumulative_intensities([1]), true.model)
    with pytest.raises(TypeError, match="not a Prediction"):
        plots.probabilities(true, true.model)
    with pytest.raises(TypeError, match="a dict of tables"):
        plots.compare([true, true], true.model)
    with pytest.raises(ValueError, match="smooth names"):
        plots.compare({"truth": true.cumulative_intensities([1])}, true.model, smooth=["true"])
