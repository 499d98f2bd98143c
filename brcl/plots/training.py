"""The log of a run."""

from itertools import cycle

import pandas as pd
from matplotlib.figure import Figure

from brcl.plots.layout import Style, finish, panels
from brcl.plots.style import style_of

_SCORES = {
    "validation_gain_ratio": "Neighbour gain ratio, validation",
    "effective_rank": "Effective rank",
}
_RIGHT_AXIS = "Neighbour gain ratio, validation (right axes)"


def plot_training(log: pd.DataFrame, style: Style = "column") -> Figure:
    """Each loss term, the validation score and the collapse indicator, by step.

    Args:
        log: what a run's ``log()`` returns, with a row for each logged ``step``.
    """
    scores = [name for name in _SCORES if name in log]
    figure, axes = panels(1 + len(scores), style)
    losses, *others = axes
    terms = log.columns.difference(["step", "learning_rate", "samples_per_s", *_SCORES])
    for name, marker in zip(terms, cycle("os^Dvx+")):
        losses.plot(log["step"], log[name], marker=marker, markersize=2.5, linewidth=1, label=name)
    losses.set(xlabel="Step", ylabel="Loss")
    for ax, name in zip(others, scores, strict=True):
        rows = log.dropna(subset=name)
        ax.plot(rows["step"], rows[name], "k.-", linewidth=1)
        ax.set(xlabel="Step", ylabel=_SCORES[name])
    return finish(figure, axes, style, "Pretraining")


def plot_curves(curves: pd.DataFrame, style: Style = "column") -> Figure:
    """For each method and seed: the loss by step, and the validation score on a second axis.

    Args:
        curves: what :func:`brcl.experiments.load_curves` returns.
    """
    figure, axes = panels(curves["method"].nunique(), style, 1.4)
    for ax, (method, rows) in zip(axes, curves.groupby("method", sort=False), strict=True):
        look, right = style_of(str(method)), ax.twinx()
        for _, run in rows.groupby("seed"):
            ax.plot(run["step"], run["loss"], color=look["color"], linewidth=1)
            scored = run.dropna(subset="validation_gain_ratio")
            scores = scored["step"], scored["validation_gain_ratio"]
            right.plot(*scores, "k.:", linewidth=0.6, markersize=3, label=_RIGHT_AXIS)
        ax.set(title=look["label"], xlabel="Step", ylabel="Loss")
        if rows["loss"].max() > 10 * rows["loss"].min() > 0:
            ax.set_yscale("log")  # or the first steps would hide whether the loss has settled
        right.set(ylim=(0, 1), yticks=[0, 0.5, 1])
    return finish(figure, axes, style, "Pretraining, with a line for each seed")
