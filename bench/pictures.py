"""Draws the benchmarks' pictures from their rows."""

from __future__ import annotations

from typing import Any

from matplotlib.axis import Axis
from matplotlib.figure import Figure
from matplotlib.ticker import FuncFormatter, NullFormatter

from .common import FAMILY_NAMES

Rows = list[dict[str, Any]]


def _label_plainly(axis: Axis, form: str) -> None:
    axis.set_major_formatter(FuncFormatter(lambda value, _: form.format(value)))
    axis.set_minor_formatter(NullFormatter())


def race(rows: Rows) -> Figure:
    figure = Figure(figsize=(8, 1 + 0.3 * len(rows)), layout="constrained")
    ax, speeds = figure.subplots(), [row["speed_up"] for row in rows]
    colours = ["C0" if speed >= 1 else "C1" for speed in speeds]
    ax.barh([row["job"] for row in rows], [speed - 1 for speed in speeds], left=1, color=colours, height=0.6)
    for place, row in enumerate(rows):
        text = f"{row['speed_up']:.2g}\N{MULTIPLICATION SIGN} {row['rival']}"
        ax.annotate(text, (max(row["speed_up"], 1), place), (4, 0), textcoords="offset points", va="center")
    ax.axvline(1, color="k", linewidth=0.8)
    ax.set(xscale="log", xlim=(min(*speeds, 1) / 1.5, 3.5 * max(speeds)), ylim=(len(rows) - 0.4, -0.6))
    ax.set_xlabel("speed of gpuproj as a multiple of the strongest rival's, on the CPU")
    _label_plainly(ax.xaxis, "{:g}\N{MULTIPLICATION SIGN}")
    ax.spines[["top", "right"]].set_visible(False)
    return figure


def scaling(by_size: dict[str, Rows], by_batch: dict[str, Rows]) -> Figure:
    """Each family has a panel of its own, with one line."""
    figure = Figure(figsize=(10, 7), layout="constrained")
    upper, lower = figure.subfigures(2, 1, height_ratios=(1.8, 1))
    dimension = next(iter(by_batch.values()))[0]["m"]
    parts = (
        (upper, (2, len(by_size) // 2), by_size, "m", "rows of A, for one point"),
        (lower, (1, len(by_batch)), by_batch, "points", f"points in the batch, for a {dimension} x {dimension} matrix"),
    )
    for part, grid, families, key, meaning in parts:
        for ax, (family, rows) in zip(
            part.subplots(*grid, sharex=True, sharey=True).flat, families.items(), strict=True
        ):
            ax.loglog([row[key] for row in rows], [row["scipy"] / row["gpuproj"] for row in rows], "o-", markersize=3)
            ax.axhline(1, color="k", linewidth=0.8)
            ax.set_title(FAMILY_NAMES[family], fontsize="medium")
            ax.grid(alpha=0.3)
            _label_plainly(ax.xaxis, "{:,.0f}")
            _label_plainly(ax.yaxis, "{:g}\N{MULTIPLICATION SIGN}")
        part.supxlabel(meaning, fontsize="medium")
        part.supylabel("speed over SciPy", fontsize="medium")
    return figure


def comparison(rows: Rows, others: list[str], accuracy: float) -> Figure:
    figure = Figure(figsize=(9, 1.5 + 0.3 * len(rows)), layout="constrained")
    ax = figure.subplots()
    for i, (name, marker) in enumerate(zip(["gpuproj", *others], "Dos^vP*X<>" * 3, strict=False)):
        shown = [(y, row["solvers"][name]) for y, row in enumerate(rows) if "speed_up" in row["solvers"][name]]
        if shown:
            faces = [f"C{i}" if entry["error"] <= accuracy else "none" for _, entry in shown]
            speeds, heights = [entry["speed_up"] for _, entry in shown], [y for y, _ in shown]
            ax.scatter(speeds, heights, marker=marker, facecolors=faces, edgecolors=f"C{i}", label=name)
    ax.axvline(1, color="k", linewidth=0.8)
    ax.set(xscale="log", xlabel="speed over scipy.optimize.nnls (hollow: error above 1e-8)")
    _label_plainly(ax.xaxis, "{:g}\N{MULTIPLICATION SIGN}")
    ax.set_yticks(range(len(rows)), [row["work"] for row in rows])
    ax.invert_yaxis()
    ax.grid(alpha=0.3)
    figure.legend(loc="outside upper center", ncols=3)
    return figure
