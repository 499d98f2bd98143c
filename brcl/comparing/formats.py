"""The table of a comparison as Markdown and as LaTeX."""

import math
import re
import textwrap
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from itertools import groupby
from typing import Any, NamedTuple

import pandas as pd

from brcl.comparing.measures import COSTS
from brcl.comparing.table import BETTER, CONFIDENCE, TOO_FEW, WORSE, MainScore, groups_of
from brcl.plots.style import metric_label, seed_range, task_title

_LATEX = {character: f"\\{character}" for character in "&%$#_{}"} | {
    "\\": r"\textbackslash{}",
    "^": r"\textasciicircum{}",
    "~": r"\textasciitilde{}",
    "<": r"\textless{}",
    ">": r"\textgreater{}",
    "|": r"\textbar{}",
    "[": "{[}",  # after a line break, LaTeX would read these two as its options
    "*": "{*}",
    "/": r"/\allowbreak{}",
    "±": r"$\pm$",
    "×": r"$\times$",  # noqa: RUF001
    "↓": r"$\downarrow$",
}
_ACCENTED = "àáâäåçèéêëìíîïñòóôöøùúûüßÀÁÂÄÅÇÈÉÊËÌÍÎÏÑÒÓÔÖØÙÚÛÜ"
# Widths in letters of 4.2 points: of a column and of a page, and the most for a label or a header.
_COLUMN, _PAGE, _LABEL, _HEADER = 59, 121, 26, 15


def escape_latex(text: str) -> str:
    """``text`` as LaTeX prints it. A character that pdflatex lacks is named, as in ``U+4E2D``."""

    def escaped(character: str) -> str:
        if character in _LATEX:
            return _LATEX[character]
        known = character.isascii() or character in _ACCENTED
        return character if known else f"U+{ord(character):04X}"

    return "".join(map(escaped, " ".join(text.split())))


def _escape_markdown(text: str) -> str:
    return re.sub(r"[\\|*`<$~]|\b_|_\b", r"\\\g<0>", " ".join(text.split()))


def _decimals(means: pd.Series) -> int:
    """3 for the usual ratios, fewer for large scores such as metres, and more for tiny ones."""
    largest = means.abs().max()
    if not 0 < largest < math.inf:
        return 3
    power = math.floor(math.log10(largest))
    return max(0, 3 - power) if power >= 0 else 2 - power


def _amount(value: float) -> str:
    """A cost with three digits, as in ``1.25 M``."""
    if pd.isna(value):
        return ""
    value = float(f"{value:.3g}")
    power = min(3, int(math.log10(max(value, 1)) // 3))
    return f"{value / 1000**power:g} {' kMG'[power]}".strip()


class _Cell(NamedTuple):
    text: str
    place: int = 0  # 1 for the best, 2 for the second
    difference: str = ""
    differs: bool = False  # from the baseline, beyond the interval


class _Column(NamedTuple):
    upper: str  # neighbours with the same upper header share it
    lower: str
    cells: list[_Cell]

    @property
    def width(self) -> int:
        longest = max(len(text) for text in (self.upper, self.lower))
        return 1 + max(min(longest, _HEADER), *(len(cell.text) + 1 for cell in self.cells))


def _score_column(rows: pd.DataFrame, name: str, main: MainScore) -> _Column:
    digits, task = _decimals(rows[f"{name}_mean"]), main.task or name
    shown = rows[f"{name}_mean"].map(lambda mean: round(mean, digits)).mask(rows["rule"])
    places = shown.rank(method="dense", ascending=not main.higher_is_better).fillna(0)
    cells = []
    for row, place in zip(rows.to_dict("records"), places, strict=True):
        mean, std, diff, high, verdict = (
            row[f"{name}_{end}"] for end in ("mean", "std", "diff", "diff_high", "verdict")
        )
        difference = "baseline" if row["baseline"] and pd.notna(mean) else ""
        if pd.notna(diff):
            difference = f"{diff:+.{digits}f}"
        if pd.notna(high):
            difference += f" ± {high - diff:.{digits}f}"
        if verdict == TOO_FEW:
            difference = f"{difference} †".strip()
        text = " ± ".join(f"{value:.{digits}f}" for value in (mean, std) if pd.notna(value))
        cells.append(_Cell(text, int(place), difference, verdict in (BETTER, WORSE)))
    metric = metric_label(task, main.metric) + ("" if main.higher_is_better else " ↓")
    if main.case:
        return _Column(f"{task_title(task)}: {metric}", main.case, cells)
    return _Column(task_title(task), metric, cells)


def _stacked(text: str, letters: int, side: str = "c") -> str:
    """A cell of LaTeX, in lines of at most so many letters."""
    lines = [escape_latex(line) for line in textwrap.wrap(text, letters, break_on_hyphens=False)]
    if len(lines) < 2:
        return "".join(lines)
    return rf"\begin{{tabular}}{{@{{}}{side}@{{}}}}" + r"\\".join(lines) + r"\end{tabular}"


def _latex_cell(cell: _Cell) -> str:
    text = escape_latex(cell.text).replace("-", "$-$")
    text = {1: rf"\textbf{{{text}}}", 2: rf"\underline{{{text}}}"}.get(cell.place, text)
    return text + (r"\rlap{$^*$}" if cell.differs else "")


def _tabular(rows: pd.DataFrame, columns: Sequence[_Column]) -> list[str]:
    upper = [""]
    for header, group in groupby(columns, lambda column: column.upper):
        widths = [column.width for column in group]
        upper.append(rf"\multicolumn{{{len(widths)}}}{{c}}{{{_stacked(header, sum(widths) - 2)}}}")
    lower = ["Method", *(_stacked(column.lower, _HEADER) for column in columns)]
    text = [rf"\begin{{tabular}}{{@{{}}l{'c' * len(columns)}}}", r"\toprule"]
    text += [" & ".join(header) + r" \\" for header in (upper, lower)]
    kinds = list(zip(rows["control"], rows["rule"], strict=True))
    for i, label in enumerate(rows["label"]):
        if i == 0 or kinds[i] != kinds[i - 1]:
            text.append(r"\midrule" if i == 0 or kinds[i][1] else r"\addlinespace")
        cells = [_latex_cell(column.cells[i]) for column in columns]
        if any(cells):
            text.append(" & ".join([_stacked(label, _LABEL, "l"), *cells]) + r" \\")
    return [*text, r"\bottomrule", r"\end{tabular}"]


def _fitting(columns: Sequence[_Column], room: int) -> Iterator[list[_Column]]:
    """The columns in parts that fit ``room``. A task is cut only if it is too wide by itself."""
    part: list[_Column] = []
    for i, column in enumerate(columns):
        starts_task = i == 0 or column.upper != columns[i - 1].upper
        coming = [c for c in columns if c.upper == column.upper] if starts_task else [column]
        if part and sum(each.width for each in (*part, *coming)) > room:
            yield part
            part = []
        part.append(column)
    yield part


@dataclass(frozen=True)
class Report:
    """A table with what a reader must know of it.

    Attributes:
        table: from :func:`brcl.comparing.table.tabulate`.
        scores: those of its scores that are printed.
        notes: sentences for its caption.
    """

    table: pd.DataFrame
    scores: Mapping[str, MainScore]
    notes: Sequence[str]

    def _groups(self) -> Iterator[tuple[str, pd.DataFrame, list[_Column]]]:
        """Each group's name, rows and columns. The rules come last."""
        for group, rows in groups_of(self.table):
            rows = rows.sort_values("rule", kind="stable")
            columns = [_score_column(rows, name, main) for name, main in self.scores.items()]
            counts: dict[str, Any] = {name: rows[name] for name in COSTS if name in rows}
            for name, values in counts.items():
                columns.append(_Column("Cost", COSTS[name], [_Cell(_amount(v)) for v in values]))
            if rows["seeds"].nunique() > 1:
                columns.append(_Column("", "Seeds", [_Cell(str(n)) for n in rows["seeds"]]))
            yield group, rows, [c for c in columns if any(cell.text for cell in c.cells)]

    def _key(self) -> str:
        rules = "; the rules at the bottom are not ranked" if self.table["rule"].any() else ""
        seeds = seed_range(self.table["seeds"])
        return f"{seeds.capitalize()}. The best is bold and the second underlined{rules}."

    def markdown(self) -> str:
        """A table for each group, with the differences. It is padded to read well in a terminal."""
        blocks = []
        for group, rows, columns in self._groups():
            grid = [["Method", *map(_escape_markdown, rows["label"])]]
            for i, column in enumerate(columns):
                upper = "" if i and columns[i - 1].upper == column.upper else column.upper
                header = _escape_markdown(", ".join(filter(None, [upper, column.lower])))
                marks = {1: "**{}**", 2: "<ins>{}</ins>"}
                grid.append(
                    [header, *(marks.get(c.place, "{}").format(c.text) for c in column.cells)]
                )
                if any(cell.difference for cell in column.cells):
                    grid.append(["Difference", *(cell.difference for cell in column.cells)])
            for cells in grid:
                if rows["rule"].any():
                    cells.insert(-rows["rule"].sum(), "*Rules*" if cells is grid[0] else "")
                cells.insert(1, "-" * (width := max(map(len, cells))))
                cells[:] = [cell.ljust(width) for cell in cells]
            if group:
                blocks.append(f"### {_escape_markdown(group)}")
            blocks.append("\n".join(f"| {' | '.join(row)} |" for row in zip(*grid, strict=True)))
        differences = (
            f"A difference is from the baseline, paired by seed, ± its {CONFIDENCE:.0%} interval; "
            "† means too few seeds to tell."
        )
        sentences = [*self.notes[:1], self._key(), differences, *self.notes[1:]]
        return (
            "\n\n".join([*blocks, "\n".join(f"- {_escape_markdown(s)}" for s in sentences)]) + "\n"
        )

    def latex(self) -> str:
        """Tables that need only ``booktabs``, each as wide as a column or at most a page."""
        text = [
            r"% Needs \usepackage{booktabs}. Edit the caption in a copy of this file, or \input it",
            r"% in a table environment with your own caption, where only the tabular is set.",
        ]
        for group, rows, columns in self._groups():
            sentences = [*self.notes[:1], self._key(), *self.notes[1:]]
            if any(cell.differs for column in columns for cell in column.cells):
                baseline = ", ".join(rows.loc[rows["baseline"], "label"])
                sentences.insert(
                    2, f"* differs from {baseline} (paired by seed, {CONFIDENCE:.0%})."
                )
            first = min(rows["label"].str.len().max(), _LABEL) + 2
            for part in _fitting(columns, _PAGE - first):
                is_narrow = first + sum(column.width for column in part) <= _COLUMN
                kind = "table" if is_narrow else "table*"
                caption = "\n  ".join(map(escape_latex, sentences))
                text += [
                    rf"\begingroup\ifinner\let\ending\relax\else\def\ending{{\end{{{kind}}}}}",
                    rf"\begin{{{kind}}}[t]\caption{{{caption}}}\fi",
                    r"\centering\footnotesize\setlength{\tabcolsep}{4pt}\renewcommand{\arraystretch}{1.1}",
                    *([rf"\textit{{{escape_latex(group)}}}\par\smallskip"] if group else []),
                    *_tabular(rows, part),
                    r"\par\ending\endgroup",
                ]
                sentences = ["Continued."]
        return "\n".join([*text, ""])
