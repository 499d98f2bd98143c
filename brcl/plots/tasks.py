"""The three downstream tasks, from the rows of ``results.csv``."""

import itertools
from pathlib import Path

import pandas as pd
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from brcl._core.errors import BRCLError
from brcl.plots.style import (
    MAIN_SCORES,
    draw_spread,
    fraction_axis,
    headline,
    panels,
    save_figure,
    seed_note,
    style_of,
)
from brcl.tasks.results import FINE_TUNED

_SELECTION_METRICS = {
    "spearman": "Spearman correlation",
    "top_sum_rate_ratio": "Top sum-rate ratio",
    "auc": "Good-set AUC",
    "top_recall": "Top recall",
}


def _draw_methods(ax: Axes, rows: pd.DataFrame, x: str) -> None:
    variants = rows.groupby("method")["variant"].nunique()
    markers = itertools.cycle("osD^v<>")
    for key, own in rows.groupby(["method", "variant", "protocol"], sort=False):
        method, variant, protocol = map(str, key)
        style = style_of(method)
        if variants[method] > 1:
            ending = variant if len(variant) <= 32 else f"…{variant[-31:]}"
            style |= {"label": f"{style['label']} {ending}", "marker": next(markers)}
        if protocol == FINE_TUNED and method != "supervised":
            style |= {"label": f"{style['label']}, {FINE_TUNED}", "linestyle": "-."}
        draw_spread(ax, own, x, **style)


def _finish(figure: Figure, rows: pd.DataFrame, title: str) -> Figure:
    if "snr_db" in rows and len(levels := rows["snr_db"].unique()) == 1 and pd.notna(levels[0]):
        title += f" at {levels[0]:g} dB"
    figure.suptitle(f"{title} in {rows['test_set'].iloc[0]} ({seed_note(rows)})")
    handles = figure.axes[0].get_legend_handles_labels()
    figure.legend(*handles, loc="outside right center", frameon=False)
    return figure


def plot_beam(results: pd.DataFrame) -> Figure:
    """The beam gain ratio by label fraction, and its shortfall from 1 on a logarithmic axis."""
    rows = headline(results, "beam")
    figure, (whole, close) = panels(2, 2, (5.2, 4.0))
    _draw_methods(whole, rows, "label_fraction")
    _draw_methods(close, rows.assign(value=(1 - rows["value"]).clip(lower=1e-4)), "label_fraction")
    whole.set_ylabel("Beam gain ratio")
    close.set(ylabel="Gain lost: 1 - ratio (lower is better)", yscale="log")
    for ax in (whole, close):
        fraction_axis(ax, rows["label_fraction"])
    return _finish(figure, rows, "Beam selection")


def plot_user_selection(results: pd.DataFrame) -> Figure:
    """Each metric by group size, averaged over label fractions."""
    rows = headline(results, "user_selection")
    figure, axes = panels(len(_SELECTION_METRICS), 2, (5.2, 3.4))
    for ax, (metric, label) in zip(axes, _SELECTION_METRICS.items(), strict=True):
        _draw_methods(ax, rows[rows["metric"] == metric], "setting")
        ax.set(xlabel="Users in a set", ylabel=label, xticks=sorted(rows["setting"].unique()))
    return _finish(figure, rows, "User selection over all label fractions")


def plot_future_beam(results: pd.DataFrame) -> Figure:
    """The rate ratio by horizon, with a panel for each label fraction."""
    rows = headline(results, "future_beam")
    horizons = sorted(rows["setting"].unique())
    figure, axes = panels(rows["label_fraction"].nunique(), 3, (4.0, 3.6))
    figure.set_figwidth(max(figure.get_figwidth(), 7))
    for ax, (share, own) in zip(axes, rows.groupby("label_fraction"), strict=True):
        _draw_methods(ax, own, "setting")
        ax.set(xscale="log", xlabel="Horizon (snapshot intervals)", ylabel="Rate ratio")
        ax.set_title(f"{100 * float(str(share)):g}% labels")
        ax.set_xticks(horizons, map(str, horizons))
        ax.minorticks_off()
        ax.sharey(axes[0])
    axes[0].autoscale(axis="y")
    return _finish(figure, rows, "Future beam selection")


def plot_snr(results: pd.DataFrame, task: str = "beam") -> Figure:
    """The main score of a task by SNR, with the fewest and with the most labels."""
    title, metric, label = MAIN_SCORES[task]
    rows = headline(results, task, every_snr=True)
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
        _draw_methods(
            ax, rows[rows["label_fraction"] == share].fillna({"snr_db": clean_at}), "snr_db"
        )
        ax.set(title=f"{100 * share:g}% labels", xlabel="SNR of an entry (dB)", ylabel=label)
        ax.set_xticks(list(ticks), list(ticks.values()))
        ax.sharey(axes[0])
    axes[0].autoscale(axis="y")
    return _finish(figure, rows.drop(columns="snr_db"), f"{title} in noise")


def plot_selection_table(table: pd.DataFrame) -> Figure:
    """The table of :func:`brcl.experiments.selection_table`, as bars with their values."""
    figure, axes = panels(len(_SELECTION_METRICS), 4, (3.0, 1.4 + 0.3 * len(table)))
    styles = [style_of(method) for method in table.index]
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


def save_task_figures(results: pd.DataFrame, folder: Path) -> None:
    """Write ``TASK.png`` for each task that has results, and ``TASK_snr.png`` if some are noisy."""
    plots = {
        "beam": plot_beam,
        "user_selection": plot_user_selection,
        "future_beam": plot_future_beam,
    }
    for task in results["task"].unique():
        save_figure(plots[task](results), folder / f"{task}.png")
        if "snr_db" in results and headline(results, task, True)["snr_db"].notna().any():
            save_figure(plot_snr(results, task), folder / f"{task}_snr.png")
