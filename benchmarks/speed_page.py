"""Turn the speed benchmark's figures into tables and a plot."""

from collections.abc import Callable
from typing import Any

from matplotlib.figure import Figure
from pages import PERFORMANCE, SPEED, fill, markdown
from speed_designs import DEATHS, SIZES

Figures = dict[str, dict[str, Any]]
# What icmstate reaches when it runs to tol=1e-4: the authors' own fit of Tandmobiel, and one
# whole run on the simulated file. Each takes half an hour or more, so they are not repeated.
ICMSTATE_RUNS = {"teeth": (509, -11811.588), "n500": (583, -1076.627)}
DATA = {"teeth": "Tandmobiel", "n500": "Scenario 3, 500 subjects"}


def duration(seconds: float) -> str:
    if seconds >= 300:
        return f"{seconds / 60:.0f} min"
    return f"{seconds:.3g} s" if seconds >= 1 else f"{seconds * 1e3:.3g} ms"


def extrapolated(figures: Figures) -> Figures:
    """Add icmstate's whole fits, and the time of one of our EM updates."""
    figures = {name: dict(row) for name, row in figures.items()}
    for name, (iterations, reached) in ICMSTATE_RUNS.items():
        if peer := figures.get(f"{name} icmstate"):
            peer |= {
                "warm": peer["set_up"] + iterations * peer["update"],
                "log_likelihood": reached,
            }
        if ours := figures.get(f"{name} em"):
            ours["update"] = ours["warm"] / ours["iterations"]
    if certificate := figures.get("event icenReg certificate"):
        figures["event icenReg"]["kkt"] = certificate["kkt"]
    return figures


def ratios(figures: Figures) -> str:
    comparisons = [
        *((f"One EM update, {data}", f"{name} em", "update", f"{name} icmstate", "update")
          for name, data in DATA.items()),
        *((f"Certified fit, {data}", f"{name} npmle", "warm", f"{name} icmstate", "warm")
          for name, data in DATA.items()),
        ("Cold command, Tandmobiel", "teeth command", "process", "teeth icmstate", "warm"),
        ("200 bootstrap replicates against one fit, Tandmobiel",
         "teeth bootstrap", "warm", "teeth icmstate", "warm"),
        ("One event, 100,000 subjects", "event npmle", "warm", "event icenReg", "warm"),
        ("One event and two covariates, 10,000 subjects",
         "cox event", "warm", "cox icenReg", "warm"),
        ("Constant intensities, cav", "cav piecewise", "warm", "cav msm", "warm"),
    ]  # fmt: skip
    rows = []
    for what, ours, our_key, peer, peer_key in comparisons:
        if ours in figures and peer in figures:
            mine, theirs = figures[ours][our_key], figures[peer][peer_key]
            factor = max(mine, theirs) / min(mine, theirs)
            size = f"{float(f'{factor:.3g}'):,.0f}" if factor >= 10 else f"{factor:.1f}"
            mark = "†" if peer.endswith("icmstate") and peer_key == "warm" else ""
            side = "faster" if mine < theirs else "slower"
            verdict = ("as fast" if size == "1.0" else f"{size} times {side}") + mark
            rows.append([what, duration(mine), peer.split()[1], duration(theirs) + mark, verdict])
    return markdown(["", "jaxmsm", "Peer", "Its time", "jaxmsm is"], rows)


def headline(figures: Figures) -> str:
    rows = []
    for what, ours, peer in [
        ("cav, constant intensities", "cav piecewise", "cav msm"),
        ("Tandmobiel, 7 states, non-parametric, one start", "teeth npmle", "teeth icmstate"),
    ]:
        if ours in figures and peer in figures:
            mine, theirs = figures[ours], figures[peer]["warm"]
            times = [duration(mine["first"]), duration(mine["warm"])]
            rows.append([what, *times, f"{peer.split()[1]}: {duration(theirs)}"])
    return markdown(["One fit, on one CPU core", "First call", "Later calls", "In R"], rows)


def details(figures: Figures, names: dict[str, str]) -> str:
    columns: dict[str, tuple[str, Callable[[float], str]]] = {
        "First call": ("first", duration),
        "Warm": ("warm", duration),
        "Peak memory": ("megabytes", "{:,.0f} MB".format),
        "Log-likelihood": ("log_likelihood", "{:.4f}".format),
        "KKT violation": ("kkt", "{:.0e}".format),
    }
    rows = [
        [title, *(show(row[key]) if key in row else "" for key, show in columns.values())]
        for name, title in names.items()
        if (row := figures.get(name))
    ]
    return markdown(["", *columns], rows)


def growth(figures: Figures) -> str:
    rows = []
    for number in (2, 3, 4):
        for n in SIZES[2:]:
            row, tenth = (figures[f"scale {number} {size}"] for size in (n, n // 10))
            time, memory = (f" (×{row[key] / tenth[key]:.1f})" for key in ("warm", "megabytes"))
            rows.append(
                [number, f"{n:,}", f"{row['bins']:,.0f}", duration(row["first"]),
                 duration(row["warm"]) + time, f"{row['megabytes']:,.0f} MB{memory}",
                 f"{row['kkt']:.0e}"]
            )  # fmt: skip
    header = ["Scenario", "Subjects", "Bins", "First call", "Warm", "Peak memory", "KKT violation"]
    return markdown(header, rows)


def draw(figures: Figures) -> None:
    figure = Figure(figsize=(6.4, 3.8), layout="constrained")
    ax = figure.subplots()
    for number, colour in {2: "#0072B2", 3: "#E69F00", 4: "#009E73"}.items():
        times = [figures[f"scale {number} {n}"]["warm"] for n in SIZES]
        ax.loglog(SIZES, times, "o-", color=colour, label=f"Scenario {number}")
    ax.loglog(
        SIZES[1:],
        [n / SIZES[-1] * times[-1] for n in SIZES[1:]],
        ":",
        color="0.4",
        label="Linear growth",
    )
    ax.set(xlabel="Subjects", ylabel="Seconds to a certified fit, warm")
    ax.set_xticks(SIZES, [f"{n:,}" for n in SIZES])
    ax.yaxis.set_major_formatter("{x:g}")
    ax.spines[["top", "right"]].set_visible(False)
    ax.legend(frameon=False)
    figure.savefig(SPEED.with_name("scaling.png"), dpi=130)


def write_page(measured: Figures) -> None:
    figures, machine = extrapolated(measured), measured["machine"]
    programs = {"icmstate": "icmstate†", "em": "our EM", "npmle": "certified"}
    against = {
        f"{name} {key}": f"{data}: {title}"
        for name, data in DATA.items()
        for key, title in programs.items()
    }
    against |= {
        "teeth command": "Tandmobiel: cold command",
        "event icenReg": "One event: icenReg",
        "event npmle": "One event: jaxmsm",
        "cox icenReg": "Two covariates: icenReg",
        "cox event": "Two covariates: jaxmsm",
        "cav msm": "cav: msm",
        "cav piecewise": "cav: jaxmsm",
    }
    large = {f"nine {deaths}": f"Nine states, deaths {how}" for deaths, how in DEATHS.items()}
    large |= {
        f"cox {deaths} {n}": f"`fit_cox`, {n:,} subjects, deaths {how}"
        for deaths, how in DEATHS.items()
        for n in (1000, 10_000)
    }
    cores = "one core" if machine["cores"] == 1 else f"{machine['cores']} cores"
    parts = {
        "machine": f"The figures were measured on {cores} of an "
        f"{machine['processor']} processor, with JAX {machine['jax']} on the device "
        f"`{figures['n500 npmle']['device']}`.",
        "ratios": ratios(figures),
    }
    in_full = {
        "details": details(figures, against),
        "growth": growth(figures),
        "large": details(figures, large),
    }
    fill(PERFORMANCE, parts)
    fill(SPEED, in_full)
    fill(PERFORMANCE.parents[1] / "README.md", {"headline": headline(figures)})
    draw(figures)
