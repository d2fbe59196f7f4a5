"""The figures of the simulation study."""

from collections.abc import Mapping
from pathlib import Path
from typing import Any

from matplotlib.figure import Figure

NAMES = {
    "certified": "Certified",
    "multinomial": "Multinomial EM",
    "poisson": "Poisson EM",
    "homogeneous": "Time-homogeneous",
    "poisson_unfortunate": "Poisson EM, unfortunate start",
}
LOOKS = {
    "certified": {"color": "#0072B2", "linewidth": 2.2},
    "multinomial": {"color": "#E69F00", "linestyle": "--"},
    "poisson": {"color": "#009E73", "linestyle": ":", "linewidth": 1.8},
    "homogeneous": {"color": "0.35", "linewidth": 1},
    "poisson_unfortunate": {"color": "#D55E00"},
}
# A line: its legend, its cell and method, and its look.
Lines = Mapping[str, tuple[tuple[str, int, str], dict[str, Any]]]


def draw(study: Any, folder: Path) -> None:
    """Write one figure for each scenario, and one for the unfortunate start."""
    folder.mkdir(parents=True, exist_ok=True)
    for scenario in "12345":
        lines = {
            NAMES[method]: ((scenario, 500, method), LOOKS[method])
            for method in list(NAMES)[:4]
            if (scenario, 500, method) in study.errors
        }
        _save(_measures(study, lines), folder / f"study-scenario-{scenario}.png")
    lines = {
        f"{NAMES[method]}, {visits} visits": (
            (scenario, 500, method),
            {"color": LOOKS[method]["color"], "linestyle": dashes},
        )
        for method in ("certified", "homogeneous")
        for scenario, visits, dashes in [("6a", 10, "-"), ("6b", 4, "--")]
    }
    _save(_measures(study, lines), folder / "study-scenario-6.png")
    _save(_unfortunate(study), folder / "study-unfortunate-start.png")


def _measures(study: Any, lines: Lines) -> Figure:
    """Draw bias, variance and RMSE in rows, with a column for each quantity."""
    figure = Figure(figsize=(11, 5.2), layout="constrained")
    quantities = study.quantities[next(iter(lines.values()))[0][0]]
    grid = figure.subplots(3, len(quantities), sharex=True)
    for label, (key, look) in lines.items():
        for row, (measure, table) in zip(grid, study.measures(*key).items(), strict=True):
            row[0].set_ylabel(measure)
            for ax, quantity in zip(row, quantities, strict=True):
                ax.plot(table[quantity], label=label, **look)
    for ax, (letter, source, target) in zip(grid[0], quantities, strict=True):
        kind = "Cum. intensity" if letter == "A" else "Probability"
        ax.set_title(f"{kind}\n{source} → {target}", fontsize=9)
        ax.axhline(0, color="0.85", zorder=0)
    figure.align_ylabels()
    return figure


def _unfortunate(study: Any) -> Figure:
    figure = Figure(figsize=(9, 2.8), layout="constrained")
    axes = figure.subplots(1, 3, sharey=True)
    for ax, n in zip(axes, (100, 300, 500), strict=True):
        for method in ("poisson", "poisson_unfortunate"):
            bias = study.measures("1", n, method)["Bias"]["A23"]
            ax.plot(bias, label=NAMES[method], **LOOKS[method])
        ax.axhline(0, color="0.85", zorder=0)
        ax.set_title(f"{n} subjects", fontsize=10)
    axes[0].set_ylabel("Bias, cum. intensity 2 → 3")
    return figure


def _save(figure: Figure, file: Path) -> None:
    for ax in figure.axes:
        ax.spines[["top", "right"]].set_visible(False)
        ax.tick_params(labelsize=8)
        ax.set_xticks([0, 5, 10, 15])
    figure.supxlabel("Time (years)", fontsize=10)
    entries = figure.axes[0].get_legend_handles_labels()
    figure.legend(*entries, loc="outside upper center", ncols=4, frameon=False)
    figure.savefig(file, dpi=90, metadata={"Software": None})
