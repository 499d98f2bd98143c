"""One name, colour and marker for each method, and what all figures share."""

import math
import warnings
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Any

import pandas as pd
from matplotlib import font_manager, rc_context
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.text import Text

from brcl._core.files import atomic

# Label, colour, marker, line. Controls are grey or black, and their lines are broken.
STYLES = {
    "brcl": ("BRCL", "#D55E00", "o", "-"),
    "ae_brcl": ("AE+BRCL", "#E69F00", "s", "-"),
    "ae": ("AE", "#56B4E9", "v", "-"),
    "mae": ("MAE", "#CC79A7", "^", "-"),
    "contrawimae": ("ContraWiMAE", "#7B3294", "<", "-"),
    "simclr": ("SimCLR", "#0072B2", "D", "-"),
    "gramcc": ("GramCC", "#009E73", "P", "-"),
    "dbrcc": ("DBRCC", "#8C8A1E", "X", "-"),
    "untrained": ("untrained", "#999999", "x", "--"),
    "supervised": ("supervised", "#444444", "+", "--"),
    "hold_last": ("hold_last", "#000000", "", ":"),
    "overlap": ("overlap", "#000000", "", ":"),
    "sweep": ("sweep", "#000000", "", ":"),
    "constant": ("constant", "#000000", "", ":"),
    "delay_bin": ("delay_bin", "#000000", ".", "-."),
    "beam_powers": ("beam_powers", "#6B4F2A", "1", "--"),
    "untrained_transformer": ("untrained_transformer", "#B8A9C9", "2", "--"),
    "untrained_any_array": ("untrained_any_array", "#7F9FAF", "3", "--"),
    "early_cell": ("early_cell", "#000000", "d", "--"),
    "extrapolate": ("extrapolate", "#000000", "d", "-."),
    "denoised_overlap": ("denoised_overlap", "#000000", "d", "-."),
    "bundled/any_array": ("bundled/any_array", "#D55E00", "o", "-"),
}

# For each task: its title, its main metric, and what an axis calls that.
MAIN_SCORES = {
    "beam": ("Beam selection", "gain_ratio", "Beam gain ratio"),
    "user_selection": ("User selection", "spearman", "Spearman correlation, over all sizes"),
    "future_beam": ("Future beam selection", "rate_ratio", "Rate ratio, over all horizons"),
    "position": ("Position", "mean_error", "Mean error in m"),
    "line_of_sight": ("Line of sight", "accuracy", "Accuracy"),
}


def _lacking(characters: set[str], font_file: str) -> set[str]:
    known = font_manager.get_font(font_file).get_charmap()
    return {character for character in characters if ord(character) not in known}


@contextmanager
def fonts_for(figure: Figure) -> Iterator[None]:
    """Draw characters that the usual font lacks, such as Chinese ones, in any installed font.

    If none has them, there is one warning, in place of matplotlib's for each character.
    """
    texts = [text for text in figure.findobj(Text) if not text.get_text().isascii()]
    characters = {c for text in texts for c in text.get_text() if c.isprintable()}
    lacking = _lacking(characters, font_manager.findfont(font_manager.FontProperties()))
    for font in font_manager.fontManager.ttflist if lacking else ():
        with suppress(OSError, RuntimeError):  # a font that was removed, or cannot be scaled
            rest = _lacking(lacking, font.fname)
            if rest < lacking and not font.name.startswith("Last Resort"):  # which draws boxes
                lacking = rest
                for text in texts:
                    text.set_fontfamily([*text.get_fontfamily(), font.name])
    if lacking:
        warnings.warn(
            f"No installed font has the characters {''.join(sorted(lacking)[:10])}, so figures "
            "show boxes in their place. Install one that has them, such as Noto Sans CJK.",
            stacklevel=1,
        )
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", r"Glyph \d+ .*missing from|Matplotlib currently does not")
        yield


def style_of(method: str) -> dict[str, Any]:
    """Keyword arguments for ``Axes.plot``. ``lines.looks_of`` tells users' methods apart."""
    values = STYLES.get(method, (method, "#B2182B", "*", "-"))
    return dict(zip(("label", "color", "marker", "linestyle"), values, strict=True))


def main_score(rows: pd.DataFrame, task: str) -> tuple[str, str, str]:
    """The task's entry of ``MAIN_SCORES``. For any other task, that of its first metric."""
    metric = next(iter(rows.loc[rows["task"] == task, "metric"]), "")
    return MAIN_SCORES.get(task, (task, metric, metric))


def panels(count: int, columns: int, size: tuple[float, float]) -> tuple[Figure, list[Axes]]:
    """A figure with ``count`` axes, each of ``size`` inches."""
    columns = min(columns, count)
    rows = math.ceil(count / columns)
    figure = Figure((size[0] * columns, size[1] * rows), layout="constrained")
    axes = [figure.add_subplot(rows, columns, i + 1) for i in range(count)]
    for ax in axes:
        ax.grid(alpha=0.25)
        ax.set_axisbelow(True)
        ax.spines[["top", "right"]].set_visible(False)
    return figure, axes


def headline(results: pd.DataFrame, task: str, every_snr: bool = False) -> pd.DataFrame:
    """The rows of a task in the test set that was scored last: ``all``, where there are several.

    Unless ``every_snr``, they are the clean ones, or else those with the least noise.
    """
    rows = results[results["task"] == task]
    rows = rows[rows["test_set"].isin(rows["test_set"].tail(1))]
    if every_snr or "snr_db" not in rows:
        return rows
    level = rows["snr_db"].fillna(math.inf)
    return rows[level == level.max()]


def seed_note(table: pd.DataFrame) -> str:
    """What a line and its band stand for. With parts missing, lines differ in their seeds."""
    keys = [name for name in ("method", "variant") if name in table]
    lines = [rows for _, rows in table.groupby(keys, dropna=False)] if keys else [table]
    counts = [rows["seed"].nunique() for rows in lines]
    fewest, most = min(counts, default=0), max(counts, default=0)
    seeds = most if fewest == most else f"{fewest} to {most}"
    return f"mean ± s.d. over {seeds} seeds" if most > 1 else "one seed"


def draw_spread(ax: Axes, rows: pd.DataFrame, x: str, y: str = "value", **style: Any) -> None:
    """The mean of ``y`` against ``x``, with a band of one standard deviation over seeds."""
    by_x = rows.groupby([x, "seed"])[y].mean().groupby(x)
    mean, std = by_x.mean(), by_x.std().fillna(0)
    at = mean.index.to_numpy(float)
    style = {"markersize": 5, "linewidth": 1.4} | style
    if len(at) == 1 and not style.get("marker"):  # or a rule would not be seen
        style |= {"marker": "_", "markersize": 20}
    ax.plot(at, mean, **style)
    ax.fill_between(at, mean - std, mean + std, color=style["color"], alpha=0.15, linewidth=0)


def fraction_axis(ax: Axes, fractions: pd.Series) -> None:
    """A logarithmic x axis with a tick at each label fraction."""
    ticks = sorted(fractions.unique())
    ax.set(xscale="log", xlabel="Labelled training examples (%)")
    ax.set_xticks(ticks, [f"{100 * share:g}" for share in ticks])
    ax.minorticks_off()


def save_figure(figure: Figure, path: str | Path) -> None:
    """Write a figure atomically, in the format that its name ends in, such as ``.pdf``.

    A name with no known ending gets a PNG. A PDF has TrueType fonts, as publishers ask.

    Args:
        figure: what a ``plot_*`` function returns.
        path: the file. One that is there is replaced.
    """
    path = Path(path).expanduser()
    kind = path.suffix[1:].lower() or "png"
    if kind not in figure.canvas.get_supported_filetypes():
        warnings.warn(f"{path.suffix} is no format of figures, so {path} is a PNG.", stacklevel=2)
        kind = "png"
    true_type = rc_context({"pdf.fonttype": 42, "ps.fonttype": 42})
    with atomic(path) as scratch, true_type, fonts_for(figure):
        figure.savefig(scratch, format=kind, dpi=110)
