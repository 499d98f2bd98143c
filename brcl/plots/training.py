"""The log of a run."""

import pandas as pd
from matplotlib.figure import Figure

from brcl.plots.style import panels

_SCORES = {
    "validation_gain_ratio": "Nearest-neighbour gain ratio, validation",
    "effective_rank": "Effective rank of the representations",
}


def plot_training(log: pd.DataFrame) -> Figure:
    """Each loss term, the validation score and the collapse indicator, by step."""
    scores = [name for name in _SCORES if name in log]
    figure, (losses, *others) = panels(1 + len(scores), 3, (4.2, 3.4))
    for name in log.columns.difference(["step", "learning_rate", "samples_per_s", *_SCORES]):
        losses.plot(log["step"], log[name], ".-", label=name)
    losses.set(xlabel="Step", ylabel="Loss")
    losses.legend(frameon=False)
    for ax, name in zip(others, scores, strict=True):
        rows = log.dropna(subset=name)
        ax.plot(rows["step"], rows[name], "o-")
        ax.set(xlabel="Step", ylabel=_SCORES[name])
    return figure
