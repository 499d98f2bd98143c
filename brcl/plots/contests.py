"""Contests between an encoder and its controls, and the route of one moving user."""

from collections.abc import Collection
from typing import Any

import numpy as np
import pandas as pd
from matplotlib.figure import Figure

from brcl.plots.layout import Style, as_text, finish, panels
from brcl.plots.style import caption_of, headline, main_score, style_of
from brcl.tasks.future_beam import CHANNEL

_LEAST_LOSS = 1e-4
_ENTRANT, _CONTROL = "#D55E00", "#555555"


def _dots(method: str) -> dict[str, Any]:
    look = style_of(method)
    marker = look["marker"] or "s"  # as a line, a plain rule has none
    filled = look["linestyle"] == "-"
    return look | {"marker": marker, "linestyle": "", "fillstyle": "full" if filled else "none"}


def _cases(rows: pd.DataFrame) -> pd.Series:
    """The variant and the SNR of each row, in words."""
    level = rows["snr_db"].map(lambda snr: "clean" if pd.isna(snr) else f"{snr:g} dB")
    return rows["variant"] + ", " + level if "variant" in rows else level


def plot_contests(results: pd.DataFrame, task: str, style: Style = "column") -> Figure:
    """A task's main score in each contest and at each SNR, with a panel for each label fraction.

    Future beams are shown at the longest horizon.

    Args:
        results: rows of ``results.csv``, whose ``variant`` is the name of the contest.
        task: a name in their ``task`` column.
    """
    title, metric, label = main_score(results, task)
    rows = headline(results, task, every_snr=True)
    rows = rows[rows["metric"] == metric]
    if task == "future_beam":
        rows = rows[rows["setting"] == rows.groupby("variant")["setting"].transform("max")]
        label = "Rate ratio at the longest horizon"
    if task == "beam":  # most scores are near 1
        rows = rows.assign(value=(1 - rows["value"]).clip(lower=_LEAST_LOSS))
        label = "Gain lost (1 - ratio)"
    rows = rows.assign(case=_cases(rows))
    cases, methods = list(rows["case"].unique()), list(rows["method"].unique())
    offsets = dict(zip(methods, np.linspace(-0.4, 0.4, len(methods) + 2)[1:], strict=False))
    figure, axes = panels(rows["label_fraction"].nunique(), style, 0.6 + 0.3 * len(cases), True)
    for ax, (share, of_share) in zip(axes, rows.groupby("label_fraction"), strict=True):
        by_seed = of_share.groupby(["method", "case", "seed"], sort=False)["value"].mean()
        for method, values in by_seed.groupby("method", sort=False):
            mean, std = values.groupby("case").mean(), values.groupby("case").std().fillna(0)
            height = [cases.index(case) + offsets[method] for case in mean.index]
            ax.errorbar(mean, height, xerr=std, elinewidth=0.7, markersize=4, **_dots(str(method)))
        for i in range(0, len(cases), 2):
            ax.axhspan(i - 0.5, i + 0.5, color="#F2F2F2", zorder=0)
        ax.set(title=f"{100 * float(str(share)):g}% labels", xlabel=label)
        if task == "beam":
            ax.set(xscale="log", xlim=(_LEAST_LOSS / 1.5, 1.2))
        ax.set(ylim=(len(cases) - 0.5, -0.5), yticks=range(len(cases)), yticklabels=cases)
        ax.grid(False, axis="y")
    return finish(figure, axes, style, caption_of(title, rows))


def plot_route(route: pd.DataFrame, style: Style = "column") -> Figure:
    """The beam powers along one route, its best beam, and the beams that each method predicted.

    Args:
        route: the table in ``route.csv``. Each of its SNRs and variants gets a panel.
    """
    route = route.assign(case=_cases(route))
    predictions = route[route["method"] != CHANNEL].groupby("case", sort=False)
    figure, axes = panels(len(predictions), style)
    for ax, (case, predicted) in zip(axes, predictions, strict=True):
        channel = route[route["method"] == CHANNEL]
        if "variant" in route:
            channel = channel[channel["variant"] == predicted["variant"].iloc[0]]
        power = channel.pivot_table("gain_ratio", "beam", "time_s")
        times, best, beams = power.columns.to_numpy(), power.to_numpy().argmax(0), len(power)
        # Beams lie on a circle, which is cut opposite the present best beam.
        lowest = best[np.abs(times).argmin()] - beams // 2
        decibels = 10 * np.log10(np.roll(power.to_numpy(), -lowest, 0).clip(1e-2))
        mesh = ax.pcolormesh(
            times, range(beams), decibels, cmap="Blues", vmin=-20, vmax=12, rasterized=True
        )
        places = [(best - lowest) % beams]
        ax.plot(times, places[0], color="#08306B", linewidth=1.2, label="True best beam")
        for i, (method, chosen) in enumerate(predicted.groupby("method", sort=False)):
            places.append((chosen["beam"].to_numpy() - lowest) % beams)
            size = 3.5 if i == 0 else 6  # the encoder comes first, and controls surround it
            ax.plot(chosen["time_s"], places[-1], markersize=size, **_dots(str(method)))
        shown = np.concatenate(places)
        low, high = max(0, shown.min() - 6), min(beams - 1, shown.max() + 6)
        ticks = np.arange(low, high + 1, 1 + (high - low) // 6)
        ax.set_yticks(ticks, map(str, (ticks + lowest) % beams))
        ax.axvline(0, color="#666666", linewidth=0.8)
        ax.set(title=case, xlabel="Time since the last snapshot (s)", ylabel="Beam")
        ax.set_ylim(low - 0.5, high + 0.5)
        ax.grid(False)
    bar = figure.colorbar(mesh, ax=axes, label="Gain against the best beam (dB)", shrink=0.8)
    bar.ax.set_ylim(-20, 0)
    return finish(figure, axes, style, "One moving user: its beam powers, and the predicted beams")


def plot_entrants(
    results: pd.DataFrame, entrants: Collection[str], style: Style = "column"
) -> Figure:
    """The main score of each method on each task, with the fewest and with the most labels.

    Args:
        results: the rows of one contest.
        entrants: the methods that were pretrained. The others are drawn in grey, as controls.
    """
    tasks, methods = list(results["task"].unique()), list(results["method"].unique())
    shares = sorted({results["label_fraction"].min(), results["label_fraction"].max()})
    figure, axes = panels(len(tasks), style, 0.7 + 0.13 * len(methods), share_y=True)
    for ax, task in zip(axes, tasks, strict=True):
        title, metric, label = main_score(results, task)
        rows = headline(results, task)
        by_seed = rows[rows["metric"] == metric].groupby(["label_fraction", "method", "seed"])
        scores = by_seed["value"].mean().groupby(["label_fraction", "method"]).agg(["mean", "std"])
        for (share, method), mean, std in scores.fillna(0).itertuples():
            if share in shares:
                most = share == shares[-1]
                ax.errorbar(
                    mean,
                    methods.index(method) + (0.15 if most else -0.15),
                    xerr=std,
                    marker="o",
                    markersize=3,
                    linestyle="",
                    label=f"{100 * share:g}% labels" if method in entrants else None,
                    fillstyle="full" if most else "none",
                    color=_ENTRANT if method in entrants else _CONTROL,
                    elinewidth=0.7,
                )
        ax.set(title=as_text(title), xlabel=as_text(label), ylim=(len(methods) - 0.5, -0.5))
        ax.set_yticks(range(len(methods)), [as_text(style_of(name)["label"]) for name in methods])
    contest = f"The contest {results['variant'].iloc[0]}, with controls in grey,"
    return finish(figure, axes, style, caption_of(contest, results))
