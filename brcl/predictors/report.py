"""The predictor beside its controls: the table, the verdict and the pictures."""

from pathlib import Path

import numpy as np
import pandas as pd
from torch import Tensor

from brcl import plots
from brcl._core.files import write_text
from brcl.charting.features import CHART_KINDS, ENCODER, Features
from brcl.predictors.learning.calibration import Calibration
from brcl.predictors.learning.candidates import MEAN, Candidates, Plan
from brcl.predictors.learning.head import Settings
from brcl.predictors.learning.stack import Stack
from brcl.predictors.validation import SPREAD, confusion, few_folds, held_out, make_folds, scores

PREDICTOR, NO_ENCODER, NO_UNLABELLED = "predictor", "no_encoder", "no_unlabelled"
_OWN_ROWS = [PREDICTOR, ENCODER, NO_ENCODER, NO_UNLABELLED]  # the others are controls


def rows_of(plan: Plan, features: Features, stacked: bool) -> dict[str, list[str]]:
    """The rows of the report, and the members from which each may choose."""
    controls = {name: [name] for name in (MEAN, *plan.controls)}
    if not stacked:
        return {PREDICTOR: [ENCODER]} | controls
    rows = {PREDICTOR: plan.without([])}
    if ENCODER in plan.plain:
        rows |= {ENCODER: [ENCODER], NO_ENCODER: plan.without([ENCODER])}
    charts = [f"{name}_{kind}" for name in features.charts for kind in CHART_KINDS]
    return rows | {NO_UNLABELLED: plan.without([ENCODER, *charts])} | controls


class Comparison:
    """The rows of a report, cross-validated in the same folds.

    Args:
        rows: of the report, with the members from which each may choose.
        candidates: those of the predictor, which have the labels and their features.
        seed: draws the folds.
        curves: whether each row is also scored with fewer labels, for the picture.
    """

    def __init__(
        self, rows: dict[str, list[str]], candidates: Candidates, seed: int, curves: bool
    ) -> None:
        space, labels, kept = candidates.space, candidates.labels, np.sort(candidates.rows)
        self.labels, self.target = labels.take(kept), labels.target
        few = few_folds(self.labels, np.searchsorted(kept, candidates.tuning_rows), seed)
        self.folds = [kept[fold] for fold in few or make_folds(self.labels, seed)]
        self.truth = labels.y[np.concatenate(self.folds)]
        self.usual = round(len(kept) - np.mean([len(fold) for fold in self.folds]))
        rests = [space.in_order(np.setdiff1d(kept, fold)) for fold in self.folds]

        def with_at_most(
            count: int, settings: dict[str, Settings] | None = None
        ) -> dict[str, Tensor]:
            splits = [(rest[:count], fold) for rest, fold in zip(rests, self.folds, strict=True)]
            return held_out(rows, candidates, splits, settings)

        self.outputs = {self.usual: with_at_most(len(kept), candidates.settings if few else None)}
        step = 2 if self.usual <= 400 else 4
        most = min(self.usual, 1024)  # or the picture would cost as much as the report
        for count in (most // step, most // step**2, most // step**3):
            if curves and count >= 4:
                self.outputs[count] = with_at_most(count)

    def table(self, count: int | None = None) -> pd.DataFrame:
        """The scores with ``count`` labels, by default with all. The predictor comes first."""
        outputs = self.outputs[count or self.usual].items()
        rows = {
            name: scores(output, self.truth, self.target)
            for name, output in outputs
            if name != SPREAD
        }
        table = pd.DataFrame.from_dict(rows, orient="index").rename_axis("features")
        return table.rename({MEAN: "majority"}) if self.target.classes else table

    def calibration(self) -> Calibration:
        """From the predictor's errors in these folds."""
        outputs = self.outputs[self.usual]
        return Calibration.of(outputs[PREDICTOR], outputs.get(SPREAD), self.truth, self.target)

    def method(self, grouped_by: str) -> str:
        """How the scores were made. ``grouped_by`` joined samples that were given no groups."""
        count = len(np.unique(self.labels.groups))
        text = f"Cross-validated on {len(self.labels):,} labels, in "
        if len(self.truth) < len(self.labels):
            text = f"Cross-validated on {len(self.truth):,} of {len(self.labels):,} labels, in "
        text += f"{len(self.folds)} "
        folds = "fold" if len(self.folds) == 1 else "folds"
        if count == len(self.labels):
            return (
                f"{text}random {folds}. If samples are near-copies, as along a track, the scores "
                "flatter: set groups."
            )
        text += f"{folds} without splitting a group, of which there are {count:,}."
        if grouped_by:
            text += (
                f" Labels with {grouped_by} share a group, so these are the scores at new places. "
                "To score new samples at known places, set groups=none."
            )
        return text

    def write(self, folder: Path, text: str) -> None:
        """Write ``report.csv``, ``report.txt``, ``labels.png`` and ``predictions.png``."""
        write_text(folder / "report.csv", self.table().to_csv(float_format="%.6g"))
        write_text(folder / "report.txt", text)
        curve = pd.concat(self.table(count).assign(labels=count) for count in self.outputs)
        plots.save_figure(plots.plot_label_curve(curve.reset_index()), folder / "labels.png")
        outputs, target = self.outputs[self.usual][PREDICTOR], self.target
        if target.classes:
            figure = plots.plot_confusion(confusion(outputs, self.truth).numpy(), target.classes)
        else:
            true, found = target.values(self.truth), target.values(outputs)
            if target.kind == "angle":  # drawn at the turn that is nearest to the truth
                found = true + (found - true + 180) % 360 - 180
            figure = plots.plot_predictions(true.numpy(), found.numpy(), target.columns)
        plots.save_figure(figure, folder / "predictions.png")


def composition(stack: Stack, table: pd.DataFrame) -> list[str]:
    """Sentences on what a stack holds, and on what its encoder and its charts added."""
    if NO_UNLABELLED not in table.index:
        return []
    shares = ", ".join(f"{name} ({member.share:.0%})" for name, member in stack.members.items())
    metric = table.iloc[:, 0]
    steps = [f"{metric[NO_UNLABELLED]:.4g} from the labels alone"]
    steps.append(f"{metric.get(NO_ENCODER, metric[PREDICTOR]):.4g} with the charts of all samples")
    if NO_ENCODER in table.index:
        steps.append(f"{metric[PREDICTOR]:.4g} with the encoder too")
    return [f"The predictor averages {shares}.", f"Its {metric.name} is {', '.join(steps)}."]


def verdict(table: pd.DataFrame, used: str) -> tuple[bool, str]:
    """Whether a control wins, and a sentence that says who does."""
    metric = str(table.columns[0])
    sign = 1 if metric == "mean_error" else -1
    score = table.loc[PREDICTOR, metric]
    controls = table[metric].drop([*_OWN_ROWS, used], errors="ignore")
    best = str((sign * controls).idxmin())
    figures = f"{metric} {controls[best]:.4g} against the predictor's {score:.4g}"
    if sign * controls[best] > sign * score:
        ahead = f"The predictor is ahead of every control. The best is {best}, with {figures}."
        return False, ahead
    outcome = "ties" if controls[best] == score else "wins"
    advice = (
        f"Use it with encoder={best}."
        if best not in ("mean", "majority")
        else "The predictor has learnt nothing: check that the labels are in the order "
        "of the samples."
    )
    return True, f"The control {best} {outcome}, with {figures}. {advice}"
