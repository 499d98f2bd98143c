"""The downstream tasks, from the rows of ``results.csv``."""

import re
from collections.abc import Iterator
from pathlib import Path

import pandas as pd
from matplotlib.figure import Figure
from matplotlib.ticker import LogLocator, NullFormatter

from brcl._core.errors import BRCLError
from brcl.plots.layout import Style, finish, panels, save_figure
from brcl.plots.lines import Subplot, draw_bars, looks_of, plot_lines
from brcl.plots.style import caption_of, headline, main_score, metric_label, seed_note

_SELECTION_METRICS = {
    name: metric_label("user_selection", name)
    for name in ("spearman", "top_sum_rate_ratio", "auc", "top_recall")
}


def _by_labels(rows: pd.DataFrame, x: str, ylabel: str, xlabel: str = "") -> list[Subplot]:
    """A panel for each label fraction."""
    return [
        Subplot(
            rows[rows["label_fraction"] == share], x, ylabel, f"{100 * share:g}% labels", xlabel
        )
        for share in sorted(rows["label_fraction"].unique())
    ]


def plot_task(results: pd.DataFrame, task: str, style: Style = "column") -> Figure:
    """Any task by label fraction, with a panel for each metric, averaged over its settings.

    Args:
        results: rows of ``results.csv``, as :func:`brcl.evaluate` returns them.
        task: a name in their ``task`` column.
    """
    rows = headline(results, task)
    if rows.empty:
        raise BRCLError(f"These results have no task {task}, only {', '.join({*results['task']})}.")
    subplots = [
        Subplot(of_metric, "label_fraction", metric_label(task, str(metric)))
        for metric, of_metric in rows.groupby("metric", sort=False)
    ]
    caption = caption_of(main_score(rows, task)[0], rows)
    return plot_lines(subplots, looks_of(results), style, caption)


def plot_beam(results: pd.DataFrame, style: Style = "column") -> Figure:
    """The beam gain ratio by label fraction, and its shortfall from 1 on a logarithmic axis.

    Args:
        results: rows of ``results.csv``, as :func:`brcl.evaluate` returns them.
    """
    rows = headline(results, "beam").query("metric == 'gain_ratio'")
    lost = rows.assign(value=(1 - rows["value"]).clip(lower=1e-4))
    subplots = [
        Subplot(rows, "label_fraction", "Beam gain ratio"),
        Subplot(lost, "label_fraction", "Gain lost (1 - ratio)"),
    ]
    figure = plot_lines(subplots, looks_of(results), style, caption_of("Beam selection", rows))
    close = figure.axes[1]
    close.set_yscale("log")
    low, high = close.get_ylim()
    if high < 30 * low:  # or the axis might have a single number
        close.yaxis.set_major_locator(LogLocator(subs=(1, 2, 3, 5)))
    close.yaxis.set_major_formatter("{x:g}")
    close.yaxis.set_minor_formatter(NullFormatter())
    return figure


def plot_user_selection(results: pd.DataFrame, style: Style = "column") -> Figure:
    """Each metric by group size, averaged over label fractions.

    Args:
        results: rows of ``results.csv``, as :func:`brcl.evaluate` returns them.
    """
    rows = headline(results, "user_selection")
    subplots = [
        Subplot(rows[rows["metric"] == metric], "setting", label, xlabel="Users in a set")
        for metric, label in _SELECTION_METRICS.items()
    ]
    caption = caption_of("User selection over all label fractions", rows)
    return plot_lines(subplots, looks_of(results), style, caption)


def plot_future_beam(results: pd.DataFrame, style: Style = "column") -> Figure:
    """The rate ratio by horizon, with a panel for each label fraction.

    Args:
        results: rows of ``results.csv``, as :func:`brcl.evaluate` returns them.
    """
    rows = headline(results, "future_beam").query("metric == 'rate_ratio'")
    subplots = _by_labels(rows, "setting", "Rate ratio", "Horizon (snapshots)")
    return plot_lines(subplots, looks_of(results), style, caption_of("Future beam selection", rows))


def plot_snr(results: pd.DataFrame, task: str = "beam", style: Style = "column") -> Figure:
    """The main score of a task by SNR, with the fewest and with the most labels.

    Args:
        results: rows of ``results.csv``, some with an ``snr_db``, such as ``Tables.by_snr``.
        task: a name in their ``task`` column.
    """
    title, metric, label = main_score(results, task)
    rows = headline(results, task, every_snr=True)
    shares = rows["label_fraction"]
    rows = rows[(rows["metric"] == metric) & shares.isin([shares.min(), shares.max()])]
    if rows["snr_db"].isna().all():
        raise BRCLError(f"These results have no noisy rows of {task}. Evaluate with snr_db=[...].")
    caption = caption_of(f"{title} in noise", rows.drop(columns="snr_db"))
    return plot_lines(_by_labels(rows, "snr_db", label), looks_of(results), style, caption)


def plot_selection_table(table: pd.DataFrame, style: Style = "column") -> Figure:
    """The table of :func:`brcl.experiments.selection_table`, as bars with their values.

    Args:
        table: a row for each method, with the columns ``METRIC_mean`` and ``METRIC_std``.
    """
    figure, axes = panels(len(_SELECTION_METRICS), style, 0.5 + 0.14 * len(table), share_y=True)
    looks = looks_of(pd.DataFrame({"method": table.index})).values()
    labels, colours = ([look[key] for look in looks] for key in ("label", "color"))
    for ax, (metric, label) in zip(axes, _SELECTION_METRICS.items(), strict=True):
        mean, std = (table.reindex(columns=[f"{metric}_{s}"]).iloc[:, 0] for s in ("mean", "std"))
        draw_bars(ax, labels, mean, std, colours)
        ax.set_xlabel(label)
    caption = "User selection over all group sizes and label fractions (mean ± s.d. over seeds)"
    return finish(figure, axes, style, caption)


def task_figures(results: pd.DataFrame, style: Style = "column") -> Iterator[tuple[str, Figure]]:
    """The figure ``TASK`` for each task that has results, and ``TASK_snr`` if some are noisy.

    Args:
        results: rows of ``results.csv``, as :func:`brcl.evaluate` returns them.
    """
    plots = {
        "beam": plot_beam,
        "user_selection": plot_user_selection,
        "future_beam": plot_future_beam,
    }
    for task in results["task"].unique():
        name = re.sub(r"[^\w.-]+", "_", task)
        yield (
            name,
            plots[task](results, style) if task in plots else plot_task(results, task, style),
        )
        if "snr_db" in results and headline(results, task, True)["snr_db"].notna().any():
            yield f"{name}_snr", plot_snr(results, task, style)


def save_task_figures(results: pd.DataFrame, folder: Path) -> None:
    """Write each of :func:`task_figures` into ``folder``, as a PNG.

    Args:
        results: rows of ``results.csv``, as :func:`brcl.evaluate` returns them.
        folder: gets ``TASK.png`` and ``TASK_snr.png``.
    """
    for name, figure in task_figures(results):
        save_figure(figure, folder / f"{name}.png")


def plot_sweep(scores: pd.DataFrame, key: str, style: Style = "column") -> Figure:
    """Each task's main score against the setting ``key``, with a panel for each task.

    Args:
        scores: has the columns ``method``, ``variant``, ``protocol``, ``seed``, ``task``,
            ``metric`` and ``value`` of ``results.csv``, with one metric for each task.
        key: a further column, of numbers. A line that has none there, as a control that does not
            depend on the setting, is drawn level.
    """
    subplots = []
    for task, rows in scores.groupby("task", sort=False):
        title, _, label = main_score(rows, str(task))
        subplots.append(Subplot(rows, key, label, title))
    at_one_value = scores.assign(variant=scores["variant"] + scores[key].map(str))
    caption = f"Main scores by {key} ({seed_note(at_one_value)})"
    return plot_lines(subplots, looks_of(scores), style, caption)
