"""The downstream tasks, from the rows of ``results.csv``."""

import re
from collections.abc import Iterator
from pathlib import Path

import pandas as pd
from matplotlib.figure import Figure
from matplotlib.ticker import LogLocator

from brcl._core.errors import BRCLError
from brcl.evaluation.results import FROZEN
from brcl.plots.lines import LINE, add_legend, as_text, draw_lines, looks_of
from brcl.plots.style import (
    draw_spread,
    fraction_axis,
    headline,
    main_score,
    panels,
    save_figure,
    seed_note,
)

_SELECTION_METRICS = {
    "spearman": "Spearman correlation",
    "top_sum_rate_ratio": "Top sum-rate ratio",
    "auc": "Good-set AUC",
    "top_recall": "Top recall",
}
_WIDE_RANGE = 20  # values that span this factor get a logarithmic axis


def _finish(figure: Figure, rows: pd.DataFrame, title: str) -> Figure:
    if "snr_db" in rows and len(levels := rows["snr_db"].unique()) == 1 and pd.notna(levels[0]):
        title += f" at {levels[0]:g} dB"
    figure.suptitle(as_text(f"{title} in {rows['test_set'].iloc[0]} ({seed_note(rows)})"))
    add_legend(figure)
    return figure


def plot_task(results: pd.DataFrame, task: str) -> Figure:
    """Any task by label fraction, with a panel for each metric, averaged over its settings.

    Args:
        results: rows of ``results.csv``, as :func:`brcl.evaluate` returns them.
        task: a name in their ``task`` column.
    """
    rows, looks = headline(results, task), looks_of(results)
    if rows.empty:
        raise BRCLError(f"These results have no task {task}, only {', '.join({*results['task']})}.")
    title, main_metric, main_label = main_score(rows, task)
    figure, axes = panels(rows["metric"].nunique(), 3, (4.6, 4.0))
    figure.set_figwidth(max(figure.get_figwidth(), 7.5))
    for ax, (metric, of_metric) in zip(axes, rows.groupby("metric", sort=False), strict=True):
        draw_lines(ax, of_metric, "label_fraction", looks)
        fraction_axis(ax, rows["label_fraction"])
        ax.set_ylabel(as_text(main_label if metric == main_metric else str(metric)))
    return _finish(figure, rows, title)


def plot_beam(results: pd.DataFrame) -> Figure:
    """The beam gain ratio by label fraction, and its shortfall from 1 on a logarithmic axis.

    Args:
        results: rows of ``results.csv``, as :func:`brcl.evaluate` returns them.
    """
    rows, looks = headline(results, "beam"), looks_of(results)
    rows = rows[rows["metric"] == "gain_ratio"]
    figure, (whole, close) = panels(2, 2, (5.2, 4.0))
    lost = rows.assign(value=(1 - rows["value"]).clip(lower=1e-4))
    draw_lines(whole, rows, "label_fraction", looks)
    draw_lines(close, lost, "label_fraction", looks)
    whole.set_ylabel("Beam gain ratio")
    close.set(ylabel="Gain lost: 1 - ratio (lower is better)", yscale="log")
    low, high = close.get_ylim()
    if high < 30 * low:  # or the axis might have a single number
        close.yaxis.set_major_locator(LogLocator(subs=(1, 2, 3, 5)))
        close.yaxis.set_major_formatter("{x:g}")
    for ax in (whole, close):
        fraction_axis(ax, rows["label_fraction"])
    return _finish(figure, rows, "Beam selection")


def plot_user_selection(results: pd.DataFrame) -> Figure:
    """Each metric by group size, averaged over label fractions.

    Args:
        results: rows of ``results.csv``, as :func:`brcl.evaluate` returns them.
    """
    rows, looks = headline(results, "user_selection"), looks_of(results)
    figure, axes = panels(len(_SELECTION_METRICS), 2, (5.2, 3.4))
    for ax, (metric, label) in zip(axes, _SELECTION_METRICS.items(), strict=True):
        draw_lines(ax, rows[rows["metric"] == metric], "setting", looks)
        ax.set(xlabel="Users in a set", ylabel=label, xticks=sorted(rows["setting"].unique()))
    return _finish(figure, rows, "User selection over all label fractions")


def plot_future_beam(results: pd.DataFrame) -> Figure:
    """The rate ratio by horizon, with a panel for each label fraction.

    Args:
        results: rows of ``results.csv``, as :func:`brcl.evaluate` returns them.
    """
    rows, looks = headline(results, "future_beam"), looks_of(results)
    rows = rows[rows["metric"] == "rate_ratio"]
    horizons = sorted(rows["setting"].unique())
    figure, axes = panels(rows["label_fraction"].nunique(), 3, (4.0, 3.6))
    figure.set_figwidth(max(figure.get_figwidth(), 7))
    for ax, (share, of_share) in zip(axes, rows.groupby("label_fraction"), strict=True):
        draw_lines(ax, of_share, "setting", looks)
        ax.set(xscale="log", xlabel="Horizon (snapshot intervals)", ylabel="Rate ratio")
        ax.set_title(f"{100 * float(str(share)):g}% labels")
        ax.set_xticks(horizons, map(str, horizons))
        ax.minorticks_off()
        ax.sharey(axes[0])
    axes[0].autoscale(axis="y")
    return _finish(figure, rows, "Future beam selection")


def plot_snr(results: pd.DataFrame, task: str = "beam") -> Figure:
    """The main score of a task by SNR, with the fewest and with the most labels.

    Args:
        results: rows of ``results.csv``, some with an ``snr_db``, such as ``Tables.by_snr``.
        task: a name in their ``task`` column.
    """
    title, metric, label = main_score(results, task)
    rows, looks = headline(results, task, every_snr=True), looks_of(results)
    rows = rows[rows["metric"] == metric]
    levels = sorted(rows["snr_db"].dropna().unique())
    if not levels:
        raise BRCLError(f"These results have no noisy rows of {task}. Evaluate with snr_db=[...].")
    ticks = {level: f"{level:g}" for level in levels}
    clean_at = levels[-1] + max(5, (levels[-1] - levels[0]) / 4)
    if rows["snr_db"].isna().any():
        ticks[clean_at] = "clean"
    shares = sorted({rows["label_fraction"].min(), rows["label_fraction"].max()})
    figure, axes = panels(len(shares), 2, (5.4, 4.2))
    figure.set_figwidth(max(figure.get_figwidth(), 8))
    for ax, share in zip(axes, shares, strict=True):
        of_share = rows[rows["label_fraction"] == share].fillna({"snr_db": clean_at})
        draw_lines(ax, of_share, "snr_db", looks)
        ax.set(title=f"{100 * share:g}% labels", xlabel="SNR of an entry (dB)", ylabel=label)
        ax.set_xticks(list(ticks), list(ticks.values()))
        ax.sharey(axes[0])
    axes[0].autoscale(axis="y")
    return _finish(figure, rows.drop(columns="snr_db"), f"{title} in noise")


def plot_selection_table(table: pd.DataFrame) -> Figure:
    """The table of :func:`brcl.experiments.selection_table`, as bars with their values.

    Args:
        table: a row for each method, with the columns ``METRIC_mean`` and ``METRIC_std``.
    """
    figure, axes = panels(len(_SELECTION_METRICS), 4, (3.0, 1.4 + 0.3 * len(table)))
    lines = pd.DataFrame({"method": table.index, "variant": "", "protocol": FROZEN})
    styles = looks_of(lines).values()
    labels, colours = ([style[key] for style in styles] for key in ("label", "color"))
    for ax, (metric, label) in zip(axes, _SELECTION_METRICS.items(), strict=True):
        mean, std = (table.reindex(columns=[f"{metric}_{s}"]).iloc[:, 0] for s in ("mean", "std"))
        bars = ax.barh(labels, mean, xerr=std.fillna(0), color=colours, ecolor="#666666")
        ax.bar_label(bars, fmt="%.3f", padding=2)
        ax.set(xlabel=label, xlim=(0, 1.3), xticks=[0, 0.5, 1])
        ax.invert_yaxis()
        ax.tick_params(labelleft=ax is axes[0])
    figure.suptitle(
        "User selection over all group sizes and label fractions (mean ± s.d. over seeds)"
    )
    return figure


def task_figures(results: pd.DataFrame) -> Iterator[tuple[str, Figure]]:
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
        yield name, plots[task](results) if task in plots else plot_task(results, task)
        if "snr_db" in results and headline(results, task, True)["snr_db"].notna().any():
            yield f"{name}_snr", plot_snr(results, task)


def save_task_figures(results: pd.DataFrame, folder: Path) -> None:
    """Write each of :func:`task_figures` into ``folder``, as a PNG.

    Args:
        results: rows of ``results.csv``, as :func:`brcl.evaluate` returns them.
        folder: gets ``TASK.png`` and ``TASK_snr.png``.
    """
    for name, figure in task_figures(results):
        save_figure(figure, folder / f"{name}.png")


def plot_sweep(scores: pd.DataFrame, key: str) -> Figure:
    """Each task's main score against the setting ``key``, with a panel for each task.

    Args:
        scores: has the columns ``method``, ``variant``, ``protocol``, ``seed``, ``task``,
            ``metric`` and ``value`` of ``results.csv``, with one metric for each task.
        key: a further column, of numbers. A line that has none there, as a control that does not
            depend on the setting, is drawn level.
    """
    ticks = sorted(scores[key].dropna().unique())
    looks = looks_of(scores)
    figure, axes = panels(scores["task"].nunique(), 3, (4.2, 3.6))
    figure.set_figwidth(max(figure.get_figwidth(), 7))
    for ax, (task, rows) in zip(axes, scores.groupby("task", sort=False), strict=True):
        for line, points in rows.groupby(LINE, sort=False):
            look = looks[tuple(map(str, line))]
            if points[key].isna().all():
                points = pd.concat([points.assign(**{key: end}) for end in (ticks[0], ticks[-1])])
                look = look | {"marker": ""}
            draw_spread(ax, points, key, **look)
        if ticks[0] > 0 and ticks[-1] >= _WIDE_RANGE * ticks[0]:
            ax.set_xscale("log")
        if len(ticks) <= 8:
            ax.set_xticks(ticks, [f"{tick:g}" for tick in ticks])
            ax.minorticks_off()
        title, _, label = main_score(rows, str(task))
        ax.set(title=as_text(title), xlabel=as_text(key), ylabel=as_text(label))
    at_one_value = scores.assign(variant=scores["variant"] + scores[key].map(str))
    figure.suptitle(f"Main scores by {as_text(key)} ({seed_note(at_one_value)})")
    add_legend(figure)
    return figure
