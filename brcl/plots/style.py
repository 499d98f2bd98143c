"""The words for each method, control and task, and the colour and marker that each row keeps."""

import math
from collections.abc import Collection
from typing import Any

import pandas as pd

# Label, colour, marker, line. So that they differ in grey, no two that can meet in a figure have
# the same marker and line. Methods are solid, controls dashed, and rules black and dotted.
STYLES = {
    "brcl": ("BRCL", "#D55E00", "o", "-"),
    "ae_brcl": ("AE+BRCL", "#E69F00", "s", "-"),
    "ae": ("AE", "#56B4E9", "v", "-"),
    "mae": ("MAE", "#CC79A7", "^", "-"),
    "contrawimae": ("ContraWiMAE", "#7B3294", "<", "-"),
    "simclr": ("SimCLR", "#0072B2", "D", "-"),
    "gramcc": ("GramCC", "#009E73", "P", "-"),
    "dbrcc": ("DBRCC", "#8C8A1E", "X", "-"),
    "bundled/any_array": ("Shipped any-array encoder", "#A33F00", "*", "-"),
    "predictor": ("Predictor", "#A33F00", ">", "-"),
    "untrained": ("Untrained", "#999999", "x", "--"),
    "untrained_transformer": ("Untrained transformer", "#A08CB8", "2", "--"),
    "untrained_any_array": ("Untrained any-array", "#7F9FAF", "3", "--"),
    "untrained_spectrum": ("Untrained spectrum", "#8FA58F", "|", "--"),
    "supervised": ("Supervised", "#444444", "+", "--"),
    "beam_powers": ("Beam powers", "#6B4F2A", "1", "--"),
    "beam_magnitudes": ("Beam magnitudes", "#4A6F8A", "D", "--"),
    "angle_delay": ("Angle-delay map", "#6E5A7E", "P", "--"),
    "magnitudes": ("Magnitudes", "#5E8C6A", "^", "--"),
    "raw_csi": ("Raw CSI", "#86A8B8", "s", "--"),
    "gram": ("Gram matrix", "#B08497", "X", "--"),
    "gain": ("Gain", "#BFA05A", "v", "--"),
    "profiles": ("Profiles", "#8A7F5C", "<", "--"),
    "chart_coordinates": ("Chart coordinates", "#3F7F7A", ">", "--"),
    "encoder": ("Encoder alone", "#8C510A", "*", "--"),
    "no_encoder": ("Without the encoder", "#C98A5E", "4", "--"),
    "no_unlabelled": ("Without unlabelled samples", "#B8A000", "o", "--"),
    "sweep": ("Beam sweep", "#000000", "", ":"),
    "delay_bin": ("Strongest delay bin", "#000000", ".", "-."),
    "early_cell": ("Strongest early cell", "#000000", "d", ":"),
    "fixed_beam": ("Fixed beam", "#000000", "|", "-."),
    "overlap": ("Channel overlap", "#000000", "", ":"),
    "denoised_overlap": ("Denoised overlap", "#000000", "d", "-."),
    "hold_last": ("Hold the last beam", "#000000", "", ":"),
    "extrapolate": ("Extrapolation", "#000000", "d", "-."),
    "constant": ("Constant", "#000000", "", ":"),
    "mean": ("Mean label", "#000000", "", ":"),
    "majority": ("Commonest class", "#000000", "", ":"),
    "least_squares": ("Least squares", "#000000", "", ":"),
    "lmmse": ("LMMSE", "#000000", ".", "-."),
    "sparse_bayes": ("Sparse Bayes", "#000000", "d", ":"),
    "estimate": ("Observation's estimate", "#000000", "|", "-."),
}

# For each task: its title, and its main metric. That of any other is the first that it reports.
_TASKS = {
    "beam": ("Beam selection", "gain_ratio"),
    "user_selection": ("User selection", "spearman"),
    "future_beam": ("Future beam selection", "rate_ratio"),
    "position": ("Position", "mean_error"),
    "estimation": ("Channel estimation", "nmse_db"),
    "labels": ("Own labels", None),
}
_METRICS = {
    "gain_ratio": "Beam gain ratio",
    "spearman": "Spearman correlation",
    "top_sum_rate_ratio": "Top sum-rate ratio",
    "auc": "Good-set AUC",
    "top1_accuracy": "Top-1 accuracy",
    "loss_db": "Power lost (dB)",
    "nmse_db": "NMSE (dB)",
    "sgcs": "Squared cosine",
    "macro_f1": "Macro F1",
}


def style_of(method: str) -> dict[str, Any]:
    """Keyword arguments for ``Axes.plot``. ``lines.looks_of`` tells users' methods apart."""
    values = STYLES.get(method, (method, "#B2182B", "*", "-"))
    return dict(zip(("label", "color", "marker", "linestyle"), values, strict=True))


def in_words(name: str) -> str:
    """A name such as ``line_of_sight`` as a heading."""
    return (name[:1].upper() + name[1:]).replace("_", " ")


def task_title(task: str) -> str:
    """What a figure or a table calls a task."""
    return _TASKS[task][0] if task in _TASKS else in_words(task)


def metric_label(task: str, metric: str) -> str:
    """What an axis or a table calls a metric."""
    in_metres = task == "position" and metric.endswith("error")
    return _METRICS.get(metric, in_words(metric)) + (" (m)" if in_metres else "")


def main_score(rows: pd.DataFrame, task: str) -> tuple[str, str, str]:
    """A task's title, its main metric, and the label of that."""
    first = next(iter(rows.loc[rows["task"] == task, "metric"]), "")
    metric = _TASKS.get(task, (task, None))[1] or first
    return task_title(task), metric, metric_label(task, metric)


def headline(results: pd.DataFrame, task: str, every_snr: bool = False) -> pd.DataFrame:
    """The rows of a task in the test set that was scored last: ``all``, where there are several.

    Unless ``every_snr``, they are the clean ones, or else those with the least noise.
    """
    rows = results[results["task"] == task]
    rows = rows[rows["test_set"].isin(rows["test_set"].tail(1))]
    return rows if every_snr else least_noisy(rows)


def least_noisy(rows: pd.DataFrame) -> pd.DataFrame:
    """Of each task, the clean rows, or else those at the highest SNR."""
    if "snr_db" not in rows:
        return rows
    level = rows["snr_db"].fillna(math.inf)
    return rows[level == level.groupby(rows["task"]).transform("max")]


def seed_range(counts: Collection[int]) -> str:
    """What means over so many seeds each stand for."""
    fewest, most = min(counts, default=0), max(counts, default=0)
    seeds = most if fewest == most else f"{fewest} to {most}"
    return f"mean ± s.d. over {seeds} seeds" if most > 1 else "one seed"


def seed_note(table: pd.DataFrame) -> str:
    """What a line and its band stand for. With parts missing, lines differ in their seeds."""
    keys = [name for name in ("method", "variant") if name in table]
    lines = [rows for _, rows in table.groupby(keys, dropna=False)] if keys else [table]
    return seed_range([rows["seed"].nunique() for rows in lines])


def caption_of(title: str, rows: pd.DataFrame) -> str:
    """``title``, with the test set, the SNR if there is only one, and the seeds of ``rows``."""
    if "snr_db" in rows and len(levels := rows["snr_db"].unique()) == 1 and pd.notna(levels[0]):
        title += f" at {levels[0]:g} dB"
    place = rows["test_set"].iloc[-1]
    return f"{title} in {'all test sets' if place == 'all' else place} ({seed_note(rows)})"
