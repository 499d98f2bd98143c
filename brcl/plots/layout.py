"""The size, the fonts and the legend of every figure, and its file."""

import math
import textwrap
import warnings
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Any, Literal, NamedTuple

from matplotlib import font_manager, rc_context
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.text import Text

from brcl._core.errors import BRCLError, warn
from brcl._core.files import atomic

Style = Literal["column", "page", "screen"]


class _Format(NamedTuple):
    width: float  # inches
    points: int
    font: str  # both come with matplotlib, and STIX is a Times
    math_font: str
    dpi: int


_FORMATS = {
    # IEEE's 3.5 and 7.16 inches are rounded: these are the widths that IEEEtran has room for.
    "column": _Format(3.486, 8, "STIXGeneral", "stix", 200),
    "page": _Format(7.139, 8, "STIXGeneral", "stix", 160),
    "screen": _Format(10, 10, "DejaVu Sans", "dejavusans", 80),
}
_TALLEST = 7.5  # inches of panels, which leaves room on a page for a legend and a caption


def panels(
    count: int, style: Style, height: float | None = None, share_y: bool = False
) -> tuple[Figure, list[Axes]]:
    """A figure of the style's width with ``count`` axes, each ``height`` inches tall in print."""
    if style not in _FORMATS:
        raise BRCLError(f"style={style} is unknown. Use one of {', '.join(_FORMATS)}.")
    form = _FORMATS[style]
    if style == "column":
        columns = 1 if count <= 3 else 2 if count <= 8 else 3
    else:
        columns = 3 if count in (5, 6, 9) else min(count, 4)
    rows = math.ceil(count / columns)
    height = height or (1.65 if style == "column" and count > 1 else 2.3)
    height = min(rows * height, _TALLEST) * form.points / 8
    figure = Figure((form.width, height), form.dpi, layout="constrained")
    axes = list(figure.subplots(rows, columns, sharey=share_y, squeeze=False).flat)
    for ax in axes[count:]:
        ax.remove()
    for ax in axes[:count]:
        ax.grid(color="#E4E4E4", linewidth=0.5)
        ax.set_axisbelow(True)
        ax.spines[["top", "right"]].set_visible(False)
    return figure, axes[:count]


def as_text(text: str) -> str:
    """``text`` as matplotlib must be given it, so that no ``$`` starts a formula."""
    return text.replace("$", r"\$")


def _wrapped(text: str, inches: float, points: int) -> str:
    letters = max(8, int(inches * 72 / (0.52 * points)))
    return text if "$" in text else textwrap.fill(text, letters, break_on_hyphens=False)


def _tidy_labels(axes: list[Axes], columns: int, size: tuple[float, float], points: int) -> None:
    """Wrap labels to the ``size`` of a panel, and drop those that a neighbour repeats."""
    labels = [(ax.get_xlabel(), ax.get_ylabel()) for ax in axes]
    for i, (ax, (x, y)) in enumerate(zip(axes, labels, strict=True)):
        below = i + columns < len(axes) and labels[i + columns][0] == x
        left = i % columns > 0 and labels[i - 1][1] == y
        ax.set_xlabel("" if below else _wrapped(x, size[0] - 0.3, points), labelpad=2)
        ax.set_ylabel("" if left else _wrapped(y, size[1] - 0.1, points), labelpad=2)
        ax.set_title(_wrapped(ax.get_title(), size[0] - 0.3, points), pad=3)


def _add_legend(figure: Figure, form: _Format) -> None:
    """One legend below all axes, in as many columns as fit. The figure grows to hold it."""
    found = {
        label: handle
        for ax in figure.axes
        for handle, label in zip(*ax.get_legend_handles_labels(), strict=True)
    }
    font = {"family": form.font, "size": form.points, "math_fontfamily": form.math_font}
    options: dict[str, Any] = {"loc": "outside lower center", "prop": font, "frameon": False}
    options["handlelength"] = 2.4  # long enough to show a broken line beside its marker
    options |= {"columnspacing": 1, "handletextpad": 0.4, "labelspacing": 0.25, "borderpad": 0}
    for columns in range(min(len(found), round(form.width + 0.1)), 0, -1):
        legend = figure.legend(found.values(), found, ncols=columns, **options)
        width, height = (pixels / figure.dpi for pixels in legend.get_window_extent().size)
        if width < form.width - 0.1 or columns == 1:
            figure.set_figheight(figure.get_figheight() + height + 0.1)
            return
        legend.remove()


def finish(figure: Figure, axes: list[Axes], style: Style, caption: str) -> Figure:
    """Give what :func:`panels` has made its legend and its fonts.

    The ``caption`` is a title only on a screen. In print it is the figure's ``get_label()``, and so
    is the title of a panel that stands alone.
    """
    form, (rows, columns) = _FORMATS[style], axes[0].get_gridspec().get_geometry()  # type: ignore[union-attr]
    if len(axes) == 1 and axes[0].get_title():
        caption = f"{axes[0].get_title()}: {caption}"
        axes[0].set_title("")
    _tidy_labels(axes, columns, (form.width / columns, figure.get_figheight() / rows), form.points)
    figure.set_label(caption)
    if style == "screen":
        figure.suptitle(as_text(_wrapped(caption, form.width - 1, form.points)))
    for ax in figure.axes:
        ax.tick_params(which="both", labelsize=form.points, labelfontfamily=form.font, pad=2)
    for text in figure.findobj(Text):
        text.set(fontfamily=form.font, fontsize=form.points, math_fontfamily=form.math_font)
    with warnings.catch_warnings(action="ignore"):  # of missing characters: see fonts_for
        _add_legend(figure, form)
    return figure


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
    usual = texts[0].get_fontproperties() if texts else font_manager.FontProperties()
    lacking = _lacking(characters, font_manager.findfont(usual))
    for font in font_manager.fontManager.ttflist if lacking else ():
        with suppress(OSError, RuntimeError):  # a font that was removed, or cannot be scaled
            rest = _lacking(lacking, font.fname)
            if rest < lacking and not font.name.startswith("Last Resort"):  # which draws boxes
                lacking = rest
                for text in texts:
                    text.set_fontfamily([*text.get_fontfamily(), font.name])
    if lacking:
        warn(
            f"No installed font has the characters {''.join(sorted(lacking)[:10])}, so figures "
            "show boxes in their place. Install one that has them, such as Noto Sans CJK."
        )
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", r"Glyph \d+ .*missing from|Matplotlib currently does not")
        yield


def save_figure(figure: Figure, path: str | Path) -> None:
    """Write a figure atomically, in the format that its name ends in, such as ``.pdf``.

    A name with no known ending gets a PNG. A PDF has TrueType fonts, as publishers ask.
    The figure's caption is the title among the properties of a PDF or a PNG.

    Args:
        figure: what a ``plot_*`` function returns.
        path: the file. One that is there is replaced.
    """
    path = Path(path).expanduser()
    kind = path.suffix[1:].lower() or "png"
    if kind not in figure.canvas.get_supported_filetypes():
        warn(f"{path.suffix} is no format of figures, so {path} is a PNG.")
        kind = "png"
    true_type = rc_context({"pdf.fonttype": 42, "ps.fonttype": 42})
    about: Any = {"metadata": {"Title": figure.get_label()}} if kind in ("pdf", "png") else {}
    with atomic(path) as scratch, true_type, fonts_for(figure):
        figure.savefig(scratch, format=kind, dpi=max(110, figure.dpi), **about)
