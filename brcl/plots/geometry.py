"""The geometry of D_BR, and of the representations that it shapes."""

import textwrap

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.colors import LogNorm
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator

from brcl.evaluation.results import FROZEN
from brcl.plots.lines import looks_of
from brcl.plots.style import draw_spread, panels, seed_note, style_of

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
_OURS, _OTHER = style_of("brcl")["color"], style_of("simclr")["color"]


def plot_transfer(transfer: pd.DataFrame) -> Figure:
    """The gain ratio of the nearest neighbour's best beam, for each similarity.

    Args:
        transfer: that table of :class:`brcl.experiments.Tables`.
    """
    ratio = transfer.groupby("similarity", sort=False)["gain_ratio"]
    mean, std = ratio.mean(), ratio.std().fillna(0)
    figure, (ax,) = panels(1, 1, (7.0, 3.6))
    colours = [_OURS if name == "d_br" else "#999999" for name in mean.index]
    bars = ax.barh([_SIMILARITIES[name] for name in mean.index], mean, xerr=std, color=colours)
    ax.bar_label(bars, fmt="%.3f", padding=3)
    ax.set(xlabel="Gain ratio of the nearest neighbour's best beam", xlim=(0, 1.1))
    ax.set_title(f"Beam transfer ({seed_note(transfer)})")
    return figure


def plot_targets(targets: pd.DataFrame, ranks: pd.DataFrame) -> Figure:
    """The one-hot target, the top-K target of the same batch, and the mean target by rank.

    Args:
        targets, ranks: those tables of :class:`brcl.experiments.Tables`.
    """
    shown = targets[targets["seed"] == targets["seed"].iloc[0]]
    size = shown["anchor"].max() + 1
    q = np.zeros((size, size))
    q[shown["anchor"], shown["neighbour"]] = shown["probability"]
    figure, (one_hot, soft, ranked) = panels(3, 3, (4.2, 3.8))
    for ax, matrix, title in (
        (one_hot, np.eye(len(q)), "SimCLR: one-hot"),
        (soft, q, "BRCL: top 8"),
    ):
        image = ax.imshow(matrix.clip(1e-4), cmap="Oranges", norm=LogNorm(1e-4, 1))
        ax.set(title=title, xlabel="Sample", ylabel="Anchor")
        ax.grid(False)
    figure.colorbar(image, ax=soft, label="Target probability", shrink=0.85)
    for (k, rows), colour, marker in zip(ranks.groupby("k"), (_OTHER, _OURS), "so", strict=True):
        label = f"K = {k}: {rows['effective_neighbours'].mean():.2f} effective neighbours"
        draw_spread(ranked, rows, "rank", "probability", color=colour, marker=marker, label=label)
    ranked.set(yscale="log", xlabel=f"Rank by {_D_BR}", ylabel="Mean target probability")
    ranked.xaxis.set_major_locator(MaxNLocator(integer=True))
    ranked.set_title(f"By rank ({seed_note(ranks)})")
    ranked.legend(frameon=False, loc="upper right", fontsize="small")
    return figure


def _binned(x: pd.Series, y: pd.Series, end: float, fewest: int = 5) -> pd.DataFrame:
    """Quantiles of ``y`` in bins that are each 5% of ``end`` wide, and not nearly empty."""
    groups = (20 * x / end).astype(int).clip(0, 19)
    table = y.groupby(groups).quantile(np.array([0.25, 0.5, 0.75, 0.95])).unstack()
    table = table.assign(x=x.groupby(groups).median(), mean=y.groupby(groups).mean())
    return table[y.groupby(groups).size() >= fewest]


def plot_regret(regret: pd.DataFrame) -> Figure:
    """The mean squared regret of pairs against their D_BR, under the bound ``4 D_BR``.

    Args:
        regret: that table of :class:`brcl.experiments.Tables`.
    """
    figure, axes = panels(2, 2, (5.4, 4.0))
    titles = {"global": "Random pairs", "top16": "Top-16 neighbours"}
    for ax, (pairs, title) in zip(axes, titles.items(), strict=True):
        rows = regret[regret["pairs"] == pairs]
        x, y = rows["d_br"], rows["squared_regret"]
        ax.scatter(x, y, s=3, color="#999999", alpha=0.3, linewidths=0, label="Pair")
        ends = np.geomspace(max(x.min(), 1e-6), x.max(), 200)
        ax.plot(ends, 4 * ends, "k--", label=f"Bound: 4 {_D_BR}")
        curve = _binned(x, y, x.max())
        ax.plot(curve["x"], curve[0.95], color=_OTHER, label="95th percentile of a 5%-wide bin")
        for seed, of_seed in rows.groupby("seed"):
            mean = _binned(of_seed["d_br"], of_seed["squared_regret"], x.max())
            label = "Mean of a bin, each seed" if seed == rows["seed"].min() else None
            ax.plot(mean["x"], mean["mean"], color=_OURS, linewidth=1, label=label)
        ax.set_yscale("symlog", linthresh=1e-4)
        ax.set(xscale="log", xlabel=_D_BR, ylabel="Mean squared regret", ylim=(0, None))
        ax.set_title(  # a squared regret is at most 1, so a higher bound cannot be broken
            f"{title}: {(y > 4 * x + 1e-6).sum()} above the bound,\nof the {(4 * x < 1).sum():,} "
            f"in {len(rows):,} whose bound is below 1"
        )
    figure.legend(*axes[0].get_legend_handles_labels(), loc="outside lower center", ncols=4)
    return figure


def _correlations(ax: Axes, rows: pd.DataFrame) -> None:
    def line(name: str) -> str:
        spread = f" ± {rows[name].std():.2f}" if len(rows) > 1 else ""
        return f"{name.capitalize()} {rows[name].mean():.2f}{spread}"

    text = "\n".join(map(line, ("pearson", "spearman")))
    ax.text(0.03, 0.97, text, transform=ax.transAxes, va="top", fontsize="small")


def plot_alignment(pairs: pd.DataFrame, alignment: pd.DataFrame) -> Figure:
    """Embedding distance against Gram distance, with the median and the quartiles.

    Each method and variant in ``pairs`` gets a panel, and its correlations from ``alignment``.

    Args:
        pairs, alignment: those tables of :class:`brcl.experiments.Tables`.
    """
    if "variant" not in pairs:
        pairs = pairs.assign(variant="")
    shown = pairs[["method", "variant"]].drop_duplicates()
    alignment = alignment[alignment["reference"] == "gram"].merge(shown)
    titles = {  # a title may also break after an equals sign
        line: textwrap.fill(look["label"].replace("=", "= "), 28).replace("= ", "=")
        for line, look in looks_of(pairs.assign(protocol=FROZEN)).items()
    }
    breaks = max(title.count("\n") for title in titles.values())
    figure, axes = panels(len(shown), 4, (3.2, 3.1 + 0.2 * breaks))
    figure.set_figwidth(max(figure.get_figwidth(), 6.4))
    density = LogNorm(1, max(2, len(pairs) / len(axes) / 5))
    for ax, (method, variant) in zip(axes, shown.itertuples(index=False), strict=True):
        rows = pairs[(pairs["method"] == method) & (pairs["variant"] == variant)]
        x, y = rows["gram"], rows["embedding"]
        cells = ax.hexbin(
            x, y, gridsize=26, extent=(0, 1, 0, 1), mincnt=1, norm=density, cmap="GnBu"
        )
        curve = _binned(x, y, 1)
        ax.plot(curve["x"], curve[0.5], color=_OURS)
        ax.fill_between(curve["x"], curve[0.25], curve[0.75], color=_OURS, alpha=0.25, linewidth=0)
        _correlations(ax, alignment.merge(rows[["method", "variant"]].head(1)))
        ax.set(xlabel="Gram distance / largest", ylabel="Embedding distance / largest")
        ax.set(title=titles[method, variant, FROZEN], xlim=(0, 1.03), ylim=(0, 1.2))
    figure.colorbar(cells, ax=axes, label="Pairs in a cell", shrink=0.7)
    figure.suptitle(f"Validation links: pairs of one seed; correlations, {seed_note(alignment)}")
    return figure
