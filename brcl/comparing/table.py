"""The table of a comparison: means and spreads over seeds, and differences paired by seed."""

import math
from collections.abc import Mapping, Sequence
from typing import Any, Literal, NamedTuple

import pandas as pd
from scipy.special import stdtrit

from brcl.comparing.measures import COSTS
from brcl.evaluation.results import POOLED
from brcl.plots.style import in_words, least_noisy, main_score, task_title

Columns = Literal["label_fraction", "test_set", "snr_db", "setting", "protocol"]
CONFIDENCE = 0.95
BETTER, WORSE, EQUAL, TOO_FEW = "better", "worse", "equal", "too few seeds"


class MainScore(NamedTuple):
    """The metric that stands for a task. One of its ``columns`` also has the task and its case."""

    metric: str
    higher_is_better: bool = True
    task: str = ""
    case: str = ""


class Difference(NamedTuple):
    """A mean difference and its interval. What the seeds cannot give is NaN."""

    mean: float
    low: float
    high: float

    def verdict(self, higher_is_better: bool) -> str:
        """Better or worse if the interval lies on one side of 0. Else the seeds are too few."""
        if self.low == self.high == 0:
            return EQUAL
        if self.low > 0 or self.high < 0:
            return BETTER if (self.mean > 0) == higher_is_better else WORSE
        return TOO_FEW


def paired_difference(scores: pd.Series, baseline: pd.Series) -> Difference:
    """``scores - baseline`` over the n seeds that both have, with Student's 95% interval.

    The interval is ``mean(d) ± t(0.975, n - 1) std(d) / sqrt(n)``. A seed fixes the samples and
    the labels for every row alike, so pairing removes the luck that two rows share.

    Args:
        scores, baseline: one value for each seed, indexed by the seed.
    """
    d = (scores - baseline).dropna()
    # Scores in whole steps, as accuracies are, often differ alike by chance: no spread is seen.
    if len(d) < 2 or (d.any() and math.isclose(d.min(), d.max(), rel_tol=1e-4)):
        return Difference(d.mean(), math.nan, math.nan)
    half_width = stdtrit(len(d) - 1, (1 + CONFIDENCE) / 2) * d.std() / math.sqrt(len(d))
    return Difference(d.mean(), d.mean() - half_width, d.mean() + half_width)


def main_scores(
    results: pd.DataFrame, directions: Mapping[tuple[str, str], bool]
) -> dict[str, MainScore]:
    """Each task's main score. ``directions`` says by task and metric whether higher is better."""
    metrics = {task: main_score(results, task)[1] for task in results["task"].unique()}
    return {task: MainScore(name, directions[task, name]) for task, name in metrics.items()}


def main_rows(
    results: pd.DataFrame, tasks: Mapping[str, MainScore], pooled: bool = True
) -> pd.DataFrame:
    """The rows with a task's main metric; if ``pooled``, only those of all test sets together."""
    metrics = {task: main.metric for task, main in tasks.items()}
    rows = results[results["metric"] == results["task"].map(metrics)]
    several = rows.groupby(["group", "seed"])["test_set"].transform("nunique") > 1
    return rows[~several | (rows["test_set"] == POOLED)] if pooled else rows


def _case(columns: Columns | None, task: str, value: Any) -> str:
    """The header of the column for one value of ``columns``."""
    if pd.isna(value):
        return "Clean" if columns == "snr_db" else "All"
    if columns == "label_fraction":
        return f"{100 * value:g}% labels"
    if columns == "setting":
        return {"user_selection": "{} users", "future_beam": "Horizon {}"}.get(task, "{}").format(
            value
        )
    if columns == "snr_db":
        return f"{value:g} dB"
    return in_words(value).title() if columns == "test_set" else in_words(value)


def in_columns(
    results: pd.DataFrame, tasks: Mapping[str, MainScore], columns: Columns | None
) -> tuple[pd.DataFrame, dict[str, MainScore]]:
    """The rows that :func:`tabulate` takes, and the scores that are printed.

    Each value of ``columns`` adds a task such as ``beam@0.01``. No mean is taken over protocols or
    SNRs: a task itself keeps a row's first protocol, and each SNR is a column or else a group.
    """
    scores = main_rows(results, tasks)
    scores = scores[
        scores["protocol"] == scores.groupby(["method", "variant"])["protocol"].transform("first")
    ]
    parts, printed = [least_noisy(scores) if columns == "snr_db" else scores], {}
    for task, main in tasks.items() if columns else ():
        of_task = main_rows(results, {task: main}, pooled=columns != "test_set")
        is_number = columns not in ("test_set", "protocol")
        for value, rows in of_task.groupby(columns, sort=is_number, dropna=False):
            case = _case(columns, task, value)
            name = f"{task}@{case.lower() if pd.isna(value) else value}"
            parts.append(rows.assign(task=name))
            printed[name] = main._replace(task=task, case=case)
    scores = pd.concat(parts, ignore_index=True)
    if columns != "snr_db" and scores["snr_db"].nunique(dropna=False) > 1:
        levels = scores["snr_db"].map(lambda snr: "clean" if pd.isna(snr) else f"{snr:g}")
        scores = scores.assign(group=(scores["group"] + " snr_db=" + levels).str.strip())
    return scores, printed or dict(tasks)


def _by_seed(scores: pd.DataFrame, task: str) -> pd.Series:
    """A task's value for each seed: the mean over label fractions, set sizes and horizons."""
    return scores[scores["task"] == task].groupby("seed")["value"].mean()


def _cells(
    scores: pd.DataFrame, baseline: pd.DataFrame, task: str, main: MainScore
) -> dict[str, Any]:
    values, reference = _by_seed(scores, task), _by_seed(baseline, task)
    difference, verdict = Difference(math.nan, math.nan, math.nan), ""
    if len(values) and len(reference) and not scores["baseline"].iloc[0]:
        difference = paired_difference(values, reference)
        verdict = difference.verdict(main.higher_is_better)
    return {
        f"{task}_mean": values.mean(),
        f"{task}_std": values.std(),
        f"{task}_diff": difference.mean,
        f"{task}_diff_low": difference.low,
        f"{task}_diff_high": difference.high,
        f"{task}_verdict": verdict,
    }


def tabulate(
    scores: pd.DataFrame, keys: Sequence[str], tasks: Mapping[str, MainScore]
) -> pd.DataFrame:
    """A row for each method and variant of each group, in the order of ``scores``.

    Args:
        scores: rows of ``results.csv`` with each task's main metric alone, and with the columns
            ``keys``, ``control``, ``rule``, ``label``, ``baseline`` and ``group``. Rows are set
            only against the baseline of their own group.
        keys: the settings in which the rows differ.
        tasks: the main score of each task, by its name.
    """
    rows = []
    for group, members in scores.groupby("group", sort=False):
        baseline = members[members["baseline"]]
        for _, row_scores in members.groupby(["method", "variant"], sort=False):
            first = row_scores.iloc[0]
            row = {name: first[name] for name in ["method", *keys, "control", "baseline"]}
            row |= {"group": group, "seeds": row_scores["seed"].nunique()}
            for task, main in tasks.items():
                row |= _cells(row_scores, baseline, task, main)
            rows.append(row | dict(first.filter(["label", "rule", *COSTS])))
    table = pd.DataFrame(rows)
    for key in keys:  # so that a whole number stays one, beside rows that lack the key
        table[key] = table[key].convert_dtypes()
    return table if table["group"].any() else table.drop(columns="group")


def winning_controls(table: pd.DataFrame, tasks: Mapping[str, MainScore]) -> list[str]:
    """A sentence for each group and task in which a control's mean is better than every run's."""
    sentences = []
    for group, rows in groups_of(table):
        for task, main in tasks.items():
            merit = rows[f"{task}_mean"].dropna() * (1 if main.higher_is_better else -1)
            if len(merit) and (best := rows.loc[merit.idxmax()])["control"]:
                where = f" with {group}" if group else ""
                sentences.append(
                    f"{task_title(task)}{where}: no encoder beats the control {best['label']}."
                )
    return sentences


def groups_of(table: pd.DataFrame) -> list[tuple[str, pd.DataFrame]]:
    """The name and the rows of each group. A table that is one group has no name for it."""
    if "group" not in table:
        return [("", table)]
    return [(str(name), rows) for name, rows in table.groupby("group", sort=False)]
