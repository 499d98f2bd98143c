"""Lines over seeds, the drawing of most figures: each has a look that no other can be taken for."""

import textwrap
from collections.abc import Sequence
from itertools import cycle, product
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from matplotlib import colormaps
from matplotlib.axes import Axes
from matplotlib.colors import to_hex
from matplotlib.figure import Figure

from brcl.evaluation.results import FINE_TUNED
from brcl.plots.layout import Style, as_text, finish, panels
from brcl.plots.style import STYLES, style_of

LINE = ["method", "variant", "protocol"]  # rows of results that agree in these form one line
Looks = dict[tuple[str, ...], dict[str, Any]]

# For the lines that have no look in STYLES: other colours, and markers that are not filled.
_COLOURS = ["#E7298A", "#1F3A93", "#00B5AD", "#66A61E", "#8C564B", "#9467BD", "#F2C500"]
_COLOURS += ["#B2182B", "#1B5E3A", "#8FB8FF", "#FF9DA7"]
_MARKERS = list(product(("none", "left", "bottom"), "os^Dv*<>PX"))
_LABEL_WIDTH = 48
_WIDE_RANGE = 15  # values that span this factor get a logarithmic axis
_AXES = {"label_fraction": "Labelled examples (%)", "snr_db": "SNR of an entry (dB)"}


def _spare_looks(count: int) -> list[dict[str, Any]]:
    colours = _COLOURS[:count]
    if count > len(_COLOURS):
        colours = [to_hex(colour) for colour in colormaps["turbo"](np.linspace(0.03, 0.97, count))]
    return [
        {"color": colour, "marker": marker, "fillstyle": fill, "markersize": 5, "zorder": 3}
        for colour, (fill, marker) in zip(colours, cycle(_MARKERS))
    ]


def _label(line: dict[str, Any], variants: list[str]) -> str:
    """The method, and the words of its variant that its other ``variants`` do not all have."""
    if isinstance(line.get("label"), str):
        return line["label"]
    shared = set.intersection(*(set(variant.split()) for variant in variants))
    words = [word for word in line["variant"].split() if word not in shared]
    return " ".join([style_of(line["method"])["label"], *words])


def _as_lines(rows: pd.DataFrame) -> pd.DataFrame:
    return rows.assign(**{name: "" for name in LINE if name not in rows})


def looks_of(results: pd.DataFrame) -> Looks:
    """For each method, variant and protocol in ``results``: keyword arguments for ``Axes.plot``.

    One variant of a built-in method or control has its fixed look: the baseline, or the empty one,
    or the first. Every other variant, and each method of the user's, gets a colour and a marker of
    its own. Pass the same table for all figures, and a line looks alike in all of them.

    Args:
        results: rows of ``results.csv``. A column ``label`` may name the lines, ``baseline``
            may mark one, ``control`` may mark the controls, whose lines are broken, and ``look``
            may hold the look that a line has in other figures.
    """
    results = _as_lines(results)
    lines: list[Any] = results.drop_duplicates(LINE).to_dict("records")
    variants = results.groupby("method")["variant"].unique()
    pairs = dict.fromkeys((line["method"], line["variant"]) for line in lines)
    usual = {method: "" if "" in names else names[0] for method, names in variants.items()}
    usual |= {line["method"]: line["variant"] for line in lines if line.get("baseline") is True}
    unstyled = [(m, v) for m, v in pairs if m not in STYLES or v != usual[m]]
    own_looks = dict(zip(unstyled, _spare_looks(len(unstyled)), strict=True))
    looks: Looks = {}
    for line in lines:
        method, variant, protocol = (line[name] for name in LINE)
        look = dict(line.get("look") or style_of(method) | own_looks.get((method, variant), {}))
        label = _label(line, list(variants[method]))
        if protocol == FINE_TUNED and method != "supervised":
            look["linestyle"], label = "-.", f"{label}, {FINE_TUNED}"
        elif line.get("control") is True and method not in STYLES:
            look["linestyle"] = "--"
        look["label"] = as_text(textwrap.fill(label, _LABEL_WIDTH, break_on_hyphens=False))
        looks[method, variant, protocol] = look
    return looks


def draw_spread(ax: Axes, rows: pd.DataFrame, x: str, y: str = "value", **look: Any) -> None:
    """The mean of ``y`` against ``x``, with a band of one standard deviation over seeds."""
    by_x = rows.groupby([x, "seed"])[y].mean().groupby(x)
    mean, std = by_x.mean(), by_x.std().fillna(0)
    at = mean.index.to_numpy(float)
    look = {"markersize": 4, "markeredgewidth": 0.8, "linewidth": 1} | look
    if len(at) == 1 and not look.get("marker"):  # or a rule would not be seen
        look |= {"marker": "_", "markersize": 12}
    ax.plot(at, mean, **look)
    ax.fill_between(at, mean - std, mean + std, color=look["color"], alpha=0.13, linewidth=0)


class Subplot(NamedTuple):
    """One panel of lines: the ``value`` of its ``rows`` against their column ``x``."""

    rows: pd.DataFrame
    x: str
    ylabel: str
    title: str = ""
    xlabel: str = ""


def _draw(ax: Axes, subplot: Subplot, looks: Looks) -> None:
    rows, x = _as_lines(subplot.rows), subplot.x
    places = sorted(rows[x].dropna().unique())
    ticks = {at: f"{100 * at if x == 'label_fraction' else at:g}" for at in places}
    if x == "snr_db" and rows[x].isna().any():
        clean_at = places[-1] + max(5, (places[-1] - places[0]) / 3)
        rows, ticks = rows.fillna({x: clean_at}), ticks | {clean_at: "clean"}
    for key, line in rows.groupby(LINE, sort=False):
        look = looks[tuple(map(str, key))]
        if line[x].isna().all():  # it does not depend on x
            line = pd.concat([line.assign(**{x: end}) for end in (places[0], places[-1])])
        draw_spread(ax, line, x, **look)
    wide = x != "snr_db" and places and 0 < _WIDE_RANGE * places[0] <= places[-1]
    if wide or x == "label_fraction":
        ax.set_xscale("log")
    if len(ticks) <= 8:
        ax.set_xticks(list(ticks), list(ticks.values()))
        ax.set_xticks([], minor=True)
    xlabel = subplot.xlabel or _AXES.get(x, as_text(x))
    ax.set(xlabel=xlabel, ylabel=as_text(subplot.ylabel), title=as_text(subplot.title))


def plot_lines(subplots: Sequence[Subplot], looks: Looks, style: Style, caption: str) -> Figure:
    """A figure of such panels. If they all have one label for y, they share that axis."""
    share_y = len({subplot.ylabel for subplot in subplots}) == 1
    figure, axes = panels(len(subplots), style, share_y=share_y)
    for ax, subplot in zip(axes, subplots, strict=True):
        _draw(ax, subplot, looks)
    return finish(figure, axes, style, caption)


def draw_bars(ax: Axes, labels: list[str], mean: Any, std: Any, colours: list[str]) -> None:
    """A bar for each ratio, with its spread and its value."""
    bars = ax.barh(labels, mean, xerr=std.fillna(0), color=colours, error_kw={"linewidth": 0.7})
    ax.bar_label(bars, fmt="%.3f", padding=2)
    ax.set(xlim=(0, 1.45), xticks=[0, 0.5, 1], ylim=(len(labels) - 0.4, -0.6))
    ax.grid(False, axis="y")
