"""The predictor beside its controls: the table, the verdict and the pictures."""

from dataclasses import dataclass, field
from pathlib import Path

import numpy as np
import pandas as pd
from torch import Tensor

from brcl import plots
from brcl.predictors.labels import Labels
from brcl.predictors.validation import confusion, held_out, make_folds, scores

PREDICTOR = "predictor"


@dataclass
class Comparison:
    """Sets of features under the same folds and the same head.

    Attributes:
        curves: whether each is also scored with fewer labels, for the picture.
    """

    labels: Labels
    seed: int
    curves: bool
    outputs: dict[str, Tensor] = field(default_factory=dict)
    _points: list[dict[str, object]] = field(default_factory=list)

    def __post_init__(self) -> None:
        self.folds = make_folds(self.labels, self.seed)
        self.truth = self.labels.y[np.concatenate(self.folds)]
        self.target = self.labels.target

    def add(self, name: str, features: Tensor | None) -> None:
        """Cross-validate ``features``; None is the mean or the majority."""
        self.outputs[name] = held_out(features, self.labels, self.folds, self.seed)
        usual = round(len(self.labels) - np.mean([len(fold) for fold in self.folds]))
        by_count = {usual: self.outputs[name]}
        step = 2 if usual <= 400 else 4
        for count in (usual // step**power for power in (1, 2, 3) if self.curves):
            if count >= 4:
                by_count[count] = held_out(features, self.labels, self.folds, self.seed, count)
        for count, outputs in by_count.items():
            self._points.append(
                {"features": name, "labels": count} | scores(outputs, self.truth, self.target)
            )

    def table(self) -> pd.DataFrame:
        """A row for each set of features, with the predictor first."""
        rows = {name: scores(own, self.truth, self.target) for name, own in self.outputs.items()}
        return pd.DataFrame.from_dict(rows, orient="index").rename_axis("features")

    def method(self, grouped_by: str) -> str:
        """How the scores were made. ``grouped_by`` joined samples that were given no groups."""
        count = len(np.unique(self.labels.groups))
        text = f"Cross-validated on {len(self.labels):,} labels, in {len(self.folds)} "
        if count == len(self.labels):
            return (
                f"{text}random folds. If samples are near-copies, as along a track, these "
                "flatter: set groups."
            )
        text += f"folds that never split a group, of which there are {count:,}."
        if grouped_by:
            text += (
                f" Labels with {grouped_by} share a group, so these are the scores at new places. "
                "To score new samples at known places, set groups=none."
            )
        return text

    def draw(self, folder: Path) -> None:
        """Write ``labels.png`` and ``predictions.png``."""
        plots.save_figure(plots.plot_label_curve(pd.DataFrame(self._points)), folder / "labels.png")
        outputs, target = self.outputs[PREDICTOR], self.labels.target
        if target.classes:
            figure = plots.plot_confusion(confusion(outputs, self.truth).numpy(), target.classes)
        else:
            true, found = target.values(self.truth), target.values(outputs)
            if target.kind == "angle":  # drawn at the turn that is nearest to the truth
                found = true + (found - true + 180) % 360 - 180
            figure = plots.plot_predictions(true.numpy(), found.numpy(), target.columns)
        plots.save_figure(figure, folder / "predictions.png")


def verdict(table: pd.DataFrame, used: str) -> tuple[bool, str]:
    """Whether a control wins, and a sentence that says who does."""
    metric = str(table.columns[0])
    sign = 1 if metric == "mean_error" else -1
    own, controls = (
        table.loc[PREDICTOR, metric],
        table[metric].drop([PREDICTOR, used], errors="ignore"),
    )
    best = str((sign * controls).idxmin())
    figures = f"{metric} {controls[best]:.4g} against the predictor's {own:.4g}"
    if sign * controls[best] > sign * own:
        return (
            False,
            f"The predictor is ahead of every control. The best is {best}, with {figures}.",
        )
    outcome = "ties" if controls[best] == own else "wins"
    advice = (
        f"Use it with encoder={best}."
        if best not in ("mean", "majority")
        else "The predictor has learnt nothing: check that the labels are in the order "
        "of the samples."
    )
    return True, f"The control {best} {outcome}, with {figures}. {advice}"
