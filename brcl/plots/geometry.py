"""The geometry of D_BR, and of the representations that it shapes."""

from typing import Any

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.colors import LogNorm
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator

from brcl.plots.layout import Style, finish, panels
from brcl.plots.lines import draw_bars, draw_spread, looks_of
from brcl.plots.style import seed_note, style_of

_D_BR = r"$D_\mathrm{BR}$"
_SIMILARITIES = {
    "random": "Random sample",
    "csi_magnitude": r"CSI magnitude, $\ell_2$",
    "csi_l2": r"Raw CSI, $\ell_2$",
    "cosine": "CSI cosine",
    "gram_l2": r"Gram matrix, $\ell_2$",
    "d_shape": r"$D_\mathrm{shape}$",
    "d_br": _D_BR,
}
_BAR_BELOW: dict[str, Any] = {"location": "bottom", "shrink": 0.6, "aspect": 30, "pad": 0.02}
_OURS, _OTHER = style_of("brcl")["color"], style_of("simclr")["color"]


def plot_transfer(transfer: pd.DataFrame, style: Style = "column") -> Figure:
    """The gain ratio of the nearest neighbour's best beam, for each similarity.

    Args:
        transfer: that table of :class:`brcl.experiments.Tables`.
    """
    ratio = transfer.groupby("similarity", sort=False)["gain_ratio"]
    mean = ratio.mean()
    figure, (ax,) = panels(1, style, 1.7)
    colours = [_OURS if name == "d_br" else "#999999" for name in mean.index]
    draw_bars(ax, [_SIMILARITIES[name] for name in mean.index], mean, ratio.std(), colours)
    ax.set(xlabel="Gain ratio of the nearest neighbour's best beam", xlim=(0, 1.15))
    return finish(figure, [ax], style, f"Beam transfer ({seed_note(transfer)})")


def plot_targets(targets: pd.DataFrame, ranks: pd.DataFrame, style: Style = "column") -> Figure:
    """The one-hot target, the top-K target of the same batch, and the mean target by rank.

    Args:
        targets, ranks: those tables of :class:`brcl.experiments.Tables`.
    """
    shown = targets[targets["seed"] == targets["seed"].iloc[0]]
    size = shown["anchor"].max() + 1
    q = np.zeros((size, size))
    q[shown["anchor"], shown["neighbour"]] = shown["probability"]
    figure, axes = panels(3, style)
    one_hot, soft, ranked = axes
    for ax, matrix, title in (
        (one_hot, np.eye(len(q)), "SimCLR: one-hot"),
        (soft, q, "BRCL: top 8"),
    ):
        image = ax.imshow(matrix.clip(1e-4), cmap="Oranges", norm=LogNorm(1e-4, 1))
        ax.set(title=title, xlabel="Sample", ylabel="Anchor")
        ax.grid(False)
    figure.colorbar(image, ax=[one_hot, soft], label="Target probability", shrink=0.85)
    for (k, rows), colour, marker in zip(ranks.groupby("k"), (_OTHER, _OURS), "so", strict=True):
        label = f"K = {k}: {rows['effective_neighbours'].mean():.2f} effective neighbours"
        draw_spread(ranked, rows, "rank", "probability", color=colour, marker=marker, label=label)
    ranked.set(yscale="log", xlabel=f"Rank by {_D_BR}", ylabel="Mean target probability")
    ranked.xaxis.set_major_locator(MaxNLocator(integer=True))
    return finish(figure, axes, style, f"The targets, and their mean by rank ({seed_note(ranks)})")


def _binned(x: pd.Series, y: pd.Series, end: float, fewest: int = 5) -> pd.DataFrame:
    """Quantiles of ``y`` in bins that are each 5% of ``end`` wide, and not nearly empty."""
    groups = (20 * x / end).astype(int).clip(0, 19)
    table = y.groupby(groups).quantile(np.array([0.25, 0.5, 0.75, 0.95])).unstack()
    table = table.assign(x=x.groupby(groups).median(), mean=y.groupby(groups).mean())
    return table[y.groupby(groups).size() >= fewest]


def plot_regret(regret: pd.DataFrame, style: Style = "column") -> Figure:
    """The mean squared regret of pairs against their D_BR, under the bound ``4 D_BR``.

    Args:
        regret: that table of :class:`brcl.experiments.Tables`.
    """
    figure, axes = panels(2, style, 2.2)
    titles = {"global": "Random pairs", "top16": "Top-16 neighbours"}
    for ax, (pairs, title) in zip(axes, titles.items(), strict=True):
        rows = regret[regret["pairs"] == pairs]
        x, y = rows["d_br"], rows["squared_regret"]
        ax.scatter(x, y, s=2, color="#BBBBBB", linewidths=0, rasterized=True, label="Pair")
        ends = np.geomspace(max(x.min(), 1e-6), x.max(), 200)
        ax.plot(ends, 4 * ends, "k--", linewidth=1, label=f"Bound: 4 {_D_BR}")
        curve = _binned(x, y, x.max())
        ax.plot(curve["x"], curve[0.95], ":", color=_OTHER, label="95th percentile of a bin")
        for seed, of_seed in rows.groupby("seed"):
            mean = _binned(of_seed["d_br"], of_seed["squared_regret"], x.max())
            label = "Mean of a bin, each seed" if seed == rows["seed"].min() else None
            ax.plot(mean["x"], mean["mean"], color=_OURS, linewidth=1, label=label)
        ax.set_yscale("symlog", linthresh=1e-4)
        ax.set(xscale="log", xlabel=_D_BR, ylabel="Mean squared regret", ylim=(0, None))
        ax.set_title(  # a squared regret is at most 1, so a higher bound cannot be broken
            f"{title}: {(y > 4 * x + 1e-6).sum()} above the bound, of the {(4 * x < 1).sum():,} "
            f"in {len(rows):,} whose bound is below 1"
        )
    return finish(figure, axes, style, "The regret bound, with bins that are each 5% wide")


def _correlations(ax: Axes, rows: pd.DataFrame) -> None:
    def line(symbol: str, name: str) -> str:
        spread = f" ± {rows[name].std():.2f}" if len(rows) > 1 else ""
        return f"${symbol}$ {rows[name].mean():.2f}{spread}"

    text = "\n".join([line("r", "pearson"), line("r_s", "spearman")])
    ax.text(0.03, 0.97, text, transform=ax.transAxes, va="top", in_layout=False)


def _by_encoder(
    table: pd.DataFrame, style: Style, share_y: bool
) -> tuple[Figure, dict[Axes, pd.DataFrame]]:
    """A figure with a titled panel for each method and variant, and the rows of each."""
    table = table if "variant" in table else table.assign(variant="")
    looks = looks_of(table)
    height = 1.6 if style == "column" and len(looks) > 1 else 2.6
    figure, axes = panels(len(looks), style, height, share_y)
    rows = {}
    for ax, ((method, variant, _), look) in zip(axes, looks.items(), strict=True):
        ax.set_title(look["label"])
        rows[ax] = table[(table["method"] == method) & (table["variant"] == variant)]
    return figure, rows


def plot_alignment(pairs: pd.DataFrame, alignment: pd.DataFrame, style: Style = "column") -> Figure:
    """Embedding distance against Gram distance, with the median and the quartiles.

    Each method and variant in ``pairs`` gets a panel, and its correlations from ``alignment``.

    Args:
        pairs, alignment: those tables of :class:`brcl.experiments.Tables`.
    """
    figure, by_panel = _by_encoder(pairs, style, share_y=True)
    alignment, axes = alignment[alignment["reference"] == "gram"], list(by_panel)
    density = LogNorm(1, max(2, len(pairs) / len(axes) / 5))
    for ax, rows in by_panel.items():
        x, y = rows["gram"], rows["embedding"]
        shades = {"norm": density, "cmap": "GnBu", "linewidths": 0.1}
        cells = ax.hexbin(x, y, gridsize=22, extent=(0, 1, 0, 1), mincnt=1, **shades)  # type: ignore[arg-type]
        curve = _binned(x, y, 1)
        ax.plot(curve["x"], curve[0.5], color=_OURS)
        ax.fill_between(curve["x"], curve[0.25], curve[0.75], color=_OURS, alpha=0.25, linewidth=0)
        _correlations(ax, alignment.merge(rows[["method", "variant"]].head(1)))
        ax.set(xlabel="Gram distance", ylabel="Embedding distance")
        ax.set(xlim=(0, 1.03), ylim=(0, 1.45), yticks=[0, 0.5, 1])
    figure.colorbar(cells, ax=axes, label="Pairs in a cell", **_BAR_BELOW)
    seeds = seed_note(alignment.merge(pairs.filter(["method", "variant"]).drop_duplicates()))
    caption = (
        "Distances over their largest, on validation links of one seed. Pearson's r and "
        f"Spearman's r_s: {seeds}"
    )
    return finish(figure, axes, style, caption)


def plot_map(points: pd.DataFrame, style: Style = "column") -> Figure:
    """Each encoder's representations in two dimensions, coloured by the best beam.

    Args:
        points: has the columns ``method``, ``x``, ``y`` and ``beam``. Each method gets a panel.
    """
    figure, by_panel = _by_encoder(points, style, share_y=False)
    shades: dict[str, Any] = {"cmap": "viridis", "vmin": 0, "vmax": points["beam"].max()}
    for ax, rows in by_panel.items():
        dots = ax.scatter(rows["x"], rows["y"], 4, rows["beam"], linewidths=0, **shades)
        ax.set(xticks=[], yticks=[])
    figure.colorbar(dots, ax=list(by_panel), label="Best beam", **_BAR_BELOW)
    caption = "Representations of validation links in two dimensions"
    return finish(figure, list(by_panel), style, caption)
