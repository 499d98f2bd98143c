"""The pictures of a fitted predictor."""

import math
from collections.abc import Sequence

import numpy as np
import pandas as pd
from matplotlib.collections import EllipseCollection, LineCollection
from matplotlib.figure import Figure

from brcl.plots.layout import Style, as_text, finish, panels
from brcl.plots.lines import Subplot, looks_of, plot_lines
from brcl.plots.style import style_of

_METRICS = {"mean_error": "Mean error, in the labels' unit", "macro_f1": "Macro F1"}
_UNSEEN = "Samples that the head was not fitted on"
_MOST_POINTS = 1500


def plot_label_curve(curve: pd.DataFrame, style: Style = "column") -> Figure:
    """The cross-validated score by the number of labels, with a line for each set of features.

    Args:
        curve: has the columns ``features``, which names a line, ``labels``, which is their number,
            and ``mean_error`` or ``macro_f1``.
    """
    metric = next(name for name in _METRICS if name in curve)
    rows = curve.assign(method=curve["features"], value=curve[metric], seed=0)
    subplot = Subplot(rows, "labels", _METRICS[metric], xlabel="Labels that the head was fitted on")
    caption = "The predictor and its controls, cross-validated"
    return plot_lines([subplot], looks_of(rows), style, caption)


def plot_predictions(
    true: np.ndarray, predicted: np.ndarray, names: Sequence[str] = "xyz", style: Style = "column"
) -> Figure:
    """For vectors, a map of the two columns that vary most. For numbers, one against the other.

    Args:
        true, predicted: ``(N,)`` or ``(N, d)``, in the labels' unit.
        names: of the ``d`` columns, for the axes.
    """
    step = math.ceil(len(true) / _MOST_POINTS)
    true, predicted = (np.asarray(v).reshape(len(v), -1)[::step] for v in (true, predicted))
    errors, colour = np.linalg.norm(true - predicted, axis=1), style_of("brcl")["color"]
    figure, (ax, spread) = panels(2, style, 2.4)
    if true.shape[1] == 1:
        ax.axline((true.mean(), true.mean()), slope=1, color="#999999", linewidth=1)
        ax.scatter(true, predicted, s=4, color=colour)
        ax.set(xlabel=f"True {as_text(names[0])}", ylabel=f"Predicted {as_text(names[0])}")
    else:
        shown = np.sort(np.argsort(-true.std(0))[:2])
        ends = np.stack([true[:, shown], predicted[:, shown]], 1)
        ax.add_collection(LineCollection(list(ends), color="#999999", linewidth=0.5, zorder=1))
        ax.scatter(ends[:, 0, 0], ends[:, 0, 1], s=4, color="#0072B2", label="True")
        ax.scatter(ends[:, 1, 0], ends[:, 1, 1], s=6, color=colour, marker="x", label="Predicted")
        ax.set(xlabel=as_text(names[shown[0]]), ylabel=as_text(names[shown[1]]))
        ax.set_aspect("equal", "datalim")
    spread.ecdf(errors, color=colour)
    spread.set(xlabel="Error, in the labels' unit", ylabel="Share of samples", xlim=(0, None))
    return finish(figure, [ax, spread], style, _UNSEEN)


def plot_radii(
    true: np.ndarray,
    predicted: np.ndarray,
    radius: np.ndarray,
    site: np.ndarray | None = None,
    names: Sequence[str] = "xy",
    style: Style = "column",
) -> Figure:
    """A map of predicted positions, each in a disc of its radius and joined to its true one.

    Args:
        true, predicted: ``(N, 2)``. Further columns are not drawn.
        radius: ``(N,)``, from :meth:`brcl.predictors.Predictor.assess`. It assumes that the
            labelled samples are a fair draw from these.
        site: further positions, drawn in grey to show the area.
        names: of the two axes, with their unit.
    """
    ends = np.stack([np.asarray(true)[:, :2], np.asarray(predicted)[:, :2]], 1)
    figure, (ax,) = panels(1, style, 3.6)
    colour, across = style_of("brcl")["color"], 2 * np.asarray(radius)
    if site is not None:
        ax.scatter(site[:, 0], site[:, 1], s=3, color="#D9D9D9", linewidths=0, label="The site")
    discs = {"units": "xy", "offsets": ends[:, 1], "offset_transform": ax.transData}
    ax.add_collection(EllipseCollection(across, across, 0, color=colour, alpha=0.15, **discs))  # type: ignore[arg-type]
    ax.add_collection(LineCollection(list(ends), color="#555555", linewidth=0.7))
    ax.scatter(ends[:, 0, 0], ends[:, 0, 1], s=6, color="#0072B2", label="True", zorder=3)
    ax.scatter(
        ends[:, 1, 0], ends[:, 1, 1], s=10, color=colour, marker="x", label="Predicted", zorder=3
    )
    ax.scatter([], [], s=60, color=colour, alpha=0.15, label="Radius that holds 9 in 10")
    ax.set(xlabel=as_text(names[0]), ylabel=as_text(names[1]))
    ax.set_aspect("equal", "datalim")
    ax.grid(False)
    return finish(figure, [ax], style, _UNSEEN)


def plot_confusion(
    counts: np.ndarray, classes: Sequence[object], style: Style = "column"
) -> Figure:
    """A confusion matrix, shaded by the share of the true class.

    Args:
        counts: ``(classes, classes)``, with a row for each true class and a column for each
            predicted one.
        classes: their names, in that order.
    """
    figure, (ax,) = panels(1, style, 2.8 if style == "column" else 5.5)
    shares = counts / counts.sum(1, keepdims=True).clip(1)
    figure.colorbar(
        ax.imshow(shares, cmap="Oranges", vmin=0, vmax=1), label="Share of the true class"
    )
    if len(classes) <= (12 if style == "column" else 40):
        names = [as_text(str(name)[:24]) for name in classes]
        ax.set_xticks(range(len(names)), names, rotation=45, ha="right")
        ax.set_yticks(range(len(names)), names)
        for row, column in np.argwhere(counts):
            shade = "white" if shares[row, column] > 0.6 else "black"
            ax.text(column, row, counts[row, column], ha="center", va="center", color=shade)
    ax.set(xlabel="Predicted class", ylabel="True class")
    ax.grid(False)
    return finish(figure, [ax], style, _UNSEEN)
