"""Small SVG plots, which come out the same from the same figures."""

import io
import re
from collections.abc import Sequence
from pathlib import Path

import matplotlib as mpl
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import LogLocator

from .lab import Standing

# Okabe and Ito's colours, which colour-blind readers can tell apart.
COLOURS = {"united": "#0072B2", "united-paper": "#D55E00", "ensf": "#CC79A7", "aug-enkf": "#009E73", "letkf": "#E69F00"}

# A title, the methods, and the parameter whose error is drawn, or None for the state's.
Panel = tuple[str, Sequence[Standing], str | None]


def draw(axes: Axes, panel: Panel) -> None:
    title, standings, parameter = panel
    for standing in standings:
        if curves := standing["curves"]:
            errors = curves["parameters"][parameter] if parameter else curves["state_rmse"]
            name = standing["method"]
            # The default method is drawn thin and last, so that a line it coincides with still shows.
            width, order = (1.1, 3) if name == "united" else (1.9, 2)
            axes.plot(curves["time"], errors, color=COLOURS[name], label=name, linewidth=width, zorder=order)
    axes.set(title=title, xlabel="time", yscale="log")
    axes.minorticks_off()
    axes.yaxis.set_major_locator(LogLocator(subs=(1, 3), numticks=12))
    axes.yaxis.set_major_formatter("{x:g}")
    axes.spines[["top", "right"]].set_visible(False)
    axes.grid(axis="y", color="#e4e4e4")


def errors_over_time(file: Path, panels: Sequence[Panel]) -> None:
    """A row of panels, with the median error at each time."""
    mpl.rc("svg", fonttype="none", hashsalt="unifilter")
    mpl.rc("font", size=9)
    figure = Figure(figsize=(9, 2.7), layout="constrained")
    for n, panel in enumerate(panels):
        draw(figure.add_subplot(1, len(panels), n + 1), panel)
    figure.axes[0].set_ylabel("median error")
    lines = {line.get_label(): line for axes in figure.axes for line in axes.lines}
    figure.legend(handles=list(lines.values()), loc="outside lower center", ncols=len(lines), frameon=False)
    file.parent.mkdir(parents=True, exist_ok=True)
    svg = io.StringIO()
    figure.savefig(svg, format="svg", metadata={"Date": None, "Creator": None})
    # A tenth of a point is fine enough, and the indentation is a third of the file.
    rounded = re.sub(r"\d+\.\d{4,}", lambda digits: f"{float(digits[0]):.1f}", svg.getvalue())
    file.write_text(re.sub(r" *\n *", "\n", rounded), encoding="utf-8")
