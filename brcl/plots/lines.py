"""The lines of a figure: a look and a label for each, so that no two can be confused."""

import textwrap
from itertools import cycle
from typing import Any

import numpy as np
import pandas as pd
from matplotlib import colormaps
from matplotlib.axes import Axes
from matplotlib.colors import to_hex
from matplotlib.figure import Figure

from brcl.evaluation.results import FINE_TUNED
from brcl.plots.style import STYLES, draw_spread, style_of

LINE = ["method", "variant", "protocol"]  # rows of results that agree in these form one line
Looks = dict[tuple[str, ...], dict[str, Any]]

# For the lines that have no colour of their own in STYLES. None of these is in STYLES.
_COLOURS = ["#E7298A", "#1F3A93", "#00B5AD", "#66A61E", "#8C564B", "#9467BD", "#F2C500"]
_COLOURS += ["#B2182B", "#1B5E3A", "#8FB8FF", "#FF9DA7"]
_MARKERS = "*pDv^s<>hP"
_LABEL_WIDTH = 48


def as_text(text: str) -> str:
    """``text`` as matplotlib must be given it, so that no ``$`` starts a formula."""
    return text.replace("$", r"\$")


def _spare_colours(count: int) -> list[str]:
    if count <= len(_COLOURS):
        return _COLOURS[:count]
    return [to_hex(colour) for colour in colormaps["turbo"](np.linspace(0.03, 0.97, count))]


def _label(line: dict[str, Any], variants: list[str]) -> str:
    """The method, and the words of its variant that its other ``variants`` do not all have."""
    if isinstance(line.get("label"), str):
        return line["label"]
    shared = set.intersection(*(set(variant.split()) for variant in variants))
    words = [word for word in line["variant"].split() if word not in shared]
    label = " ".join([style_of(line["method"])["label"], *words])
    if line["protocol"] == FINE_TUNED and line["method"] != "supervised":
        label += f", {FINE_TUNED}"
    return label


def looks_of(results: pd.DataFrame) -> Looks:
    """For each method, variant and protocol in ``results``: keyword arguments for ``Axes.plot``.

    One variant of a built-in method or control has its fixed look: the baseline, or the empty one,
    or the first. Every other variant, and each method of the user's, gets a colour and a marker of
    its own. Pass the same table for all figures, and a line looks alike in all of them.

    Args:
        results: rows of ``results.csv``. A column ``label`` may name the lines, ``baseline``
            may mark one, and ``control`` may mark the controls, whose lines are broken.
    """
    lines: list[Any] = results.drop_duplicates(LINE).to_dict("records")
    variants = results.groupby("method")["variant"].unique()
    pairs = dict.fromkeys((line["method"], line["variant"]) for line in lines)
    usual = {method: "" if "" in names else names[0] for method, names in variants.items()}
    usual |= {line["method"]: line["variant"] for line in lines if line.get("baseline") is True}
    unstyled = [(m, v) for m, v in pairs if m not in STYLES or v != usual[m]]
    spare = zip(_spare_colours(len(unstyled)), cycle(_MARKERS))
    own_looks = dict(zip(unstyled, spare, strict=True))
    looks: Looks = {}
    for line in lines:
        method, variant, protocol = (line[name] for name in LINE)
        look = style_of(method)
        if (method, variant) in own_looks:
            look["color"], look["marker"] = own_looks[method, variant]
        if line.get("control") is True and method not in STYLES:
            look["linestyle"] = "--"
        elif protocol == FINE_TUNED and method != "supervised":
            look["linestyle"] = "-."
        label = _label(line, list(variants[method]))
        look["label"] = as_text(textwrap.fill(label, _LABEL_WIDTH, break_on_hyphens=False))
        looks[method, variant, protocol] = look
    return looks


def draw_lines(ax: Axes, rows: pd.DataFrame, x: str, looks: Looks) -> None:
    """Each line of ``rows`` against the column ``x``, with its spread over seeds."""
    for key, line in rows.groupby(LINE, sort=False):
        draw_spread(ax, line, x, **looks[tuple(map(str, key))])


def legend_handles(figure: Figure) -> dict[str, Any]:
    """What is drawn on any of the axes, by its label. Each label comes once."""
    return {
        label: handle
        for ax in figure.axes
        for handle, label in zip(*ax.get_legend_handles_labels(), strict=True)
    }


def add_legend(figure: Figure) -> None:
    """One legend for all axes, on the right. The figure grows to make room for it."""
    handles = legend_handles(figure)
    text_lines = "\n".join(handles).splitlines()
    longest = max(map(len, text_lines), default=0)
    figure.set_figwidth(figure.get_figwidth() + 0.085 * max(0, longest - 12))
    figure.set_figheight(max(figure.get_figheight(), 1 + 0.22 * len(text_lines)))
    figure.legend(handles.values(), handles, loc="outside right center", frameon=False)
