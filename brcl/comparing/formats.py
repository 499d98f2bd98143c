"""The table of a comparison as Markdown and as LaTeX, with what its reader must be told."""

import math
import re
import textwrap
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any, NamedTuple

import pandas as pd

from brcl.comparing.rows import Arrangement, is_named
from brcl.comparing.table import CONFIDENCE, TOO_FEW, MainScore, groups_of
from brcl.evaluation.config import EvalConfig
from brcl.evaluation.results import POOLED
from brcl.runs.differences import as_typed, differing_keys, under

_UNSURE = "†"
_LATEX = {character: f"\\{character}" for character in "&%$#_{}"} | {
    "\\": r"\textbackslash{}",
    "^": r"\textasciicircum{}",
    "~": r"\textasciitilde{}",
    "<": r"\textless{}",
    ">": r"\textgreater{}",
    "|": r"\textbar{}",
    "[": "{[}",  # after a line break, LaTeX would read these two as its options
    "*": "{*}",
    "±": r"$\pm$",
    _UNSURE: r"$\dagger$",
}
_ACCENTED = "àáâäåçèéêëìíîïñòóôöøùúûüßÀÁÂÄÅÇÈÉÊËÌÍÎÏÑÒÓÔÖØÙÚÛÜ"


def protocol_of(scores: pd.DataFrame, config: EvalConfig) -> str:
    """One sentence on what the scores of a table are."""
    shares = ", ".join(f"{100 * share:g}%" for share in sorted({*config.label_fractions}))
    names = scores["test_set"].replace(POOLED, "all test sets together").unique()
    levels = scores["snr_db"].unique()
    noise = f" at {levels[0]:g} dB" if len(levels) == 1 and pd.notna(levels[0]) else ""
    averaged = ["these fractions"] if len({*config.label_fractions}) > 1 else []
    if scores["setting"].notna().any():
        averaged.append("set sizes or horizons")
    return (
        f"{'Fine-tuned' if config.finetune else 'Frozen'} encoders, with {shares} of the labels, "
        f"are scored on {' or '.join(names)}{noise}."
        + (f" Scores are averaged over {' and over '.join(averaged)}." if averaged else "")
    )


def cautions_of(rows: Arrangement, baseline: str | Path | None) -> Iterator[str]:
    """Each way in which the rows were not scored alike."""
    if len(rows.groups) > 1:
        keys = differing_keys([group[0].test for group in rows.groups.values()])
        yield (
            f"These runs are not scored on the same test: they differ in {', '.join(keys)}. Each "
            "group has its own controls and baseline, and scores of two groups do not compare."
        )
    for name, group in rows.groups.items():
        where = f" with {name}" if name else ""
        runs = [entry for entry in group if not entry.control]
        if keys := differing_keys([under(entry.conditions, "data") for entry in runs]):
            yield (
                f"The heads of the runs{where} learn from different labelled data, since they "
                f"differ in {', '.join(keys)}. For the same labels, give compare one value of each."
            )
        seeds: dict[tuple, set[int]] = {}
        for entry in runs:
            seeds.setdefault(entry.row, set()).add(entry.seed)
        if len({frozenset(of_row) for of_row in seeds.values()}) > 1:
            yield (
                f"The rows{where} do not all have the same seeds. A difference uses only the seeds "
                "that a row shares with the baseline, so it may not be that of the two means."
            )
        if baseline and not is_named(rows.baselines[name], baseline):
            yield f"No row{where} is {baseline}, so that group has another baseline."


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


class _Line(NamedTuple):
    """One row of the table, as text."""

    settings: list[str]  # the method, the keys and the number of seeds
    means: list[str]
    differences: list[str]
    is_control: bool


@dataclass(frozen=True)
class Report:
    """A table with what a reader must know of it.

    Attributes:
        table: from :func:`brcl.comparing.table.tabulate`.
        keys: its columns of settings.
        tasks: the main score of each task.
        notes: sentences to print below it.
    """

    table: pd.DataFrame
    keys: Sequence[str]
    tasks: Mapping[str, MainScore]
    notes: Sequence[str]

    def _line(self, row: dict[Any, Any]) -> _Line:
        values = ["" if pd.isna(row[key]) else as_typed(row[key]) for key in self.keys]
        line = _Line([row["method"], *values, str(row["seeds"])], [], [], row["control"])
        for task in self.tasks:
            digits = _decimals(self.table[f"{task}_mean"])
            mean, std, diff, high = (
                row[f"{task}_{name}"] for name in ("mean", "std", "diff", "diff_high")
            )
            line.means.append(" ± ".join(f"{v:.{digits}f}" for v in (mean, std) if pd.notna(v)))
            difference = "baseline" if row["baseline"] and pd.notna(mean) else ""
            if pd.notna(diff):
                difference = f"{diff:+.{digits}f}"
            if pd.notna(high):
                difference += f" ± {high - diff:.{digits}f}"
            if row[f"{task}_verdict"] == TOO_FEW:
                difference = f"{difference} {_UNSURE}".strip()
            line.differences.append(difference)
        return line

    def _groups(self) -> list[tuple[str, list[_Line]]]:
        """Each group's name and lines."""
        return [
            (name, [self._line(row) for row in rows.to_dict("records")])
            for name, rows in groups_of(self.table)
        ]

    def _sentences(self) -> list[str]:
        sentences = [
            "A score is the mean ± s.d. over seeds. A signed value is the difference from the "
            f"baseline, paired by seed, ± its {CONFIDENCE:.0%} interval."
        ]
        if any((self.table[f"{task}_verdict"] == TOO_FEW).any() for task in self.tasks):
            sentences.append(
                f"{_UNSURE} Too few seeds to tell: the interval holds 0, or they give none."
            )
        return [*sentences, *self.notes]

    def _metrics(self) -> list[str]:
        return [
            main.metric if main.higher_is_better else f"{main.metric}, lower is better"
            for main in self.tasks.values()
        ]

    def markdown(self) -> str:
        """A table for each group, padded so that it also reads well in a terminal."""
        header = ["method", *self.keys, "seeds"]
        for task, metric in zip(self.tasks, self._metrics(), strict=True):
            header += [f"{task} ({metric})", "difference"]
        blocks = []
        for name, lines in self._groups():
            rows = [header]
            for line in lines:
                pairs = zip(line.means, line.differences, strict=True)
                rows.append([*line.settings, *(cell for pair in pairs for cell in pair)])
            rows = [[_escape_markdown(cell) for cell in row] for row in rows]
            widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
            rows.insert(1, ["-" * width for width in widths])
            if name:
                blocks.append(f"### {_escape_markdown(name)}")
            blocks.append("\n".join(f"| {' | '.join(map(str.ljust, r, widths))} |" for r in rows))
        blocks.append("\n".join(f"- {_escape_markdown(text)}" for text in self._sentences()))
        return "\n\n".join(blocks) + "\n"

    def latex(self) -> str:
        """A ``tabular`` that needs only ``booktabs``. A difference stands below its score."""
        count = len(self.keys) + 2
        blank = [""] * count

        def row(cells: Sequence[str]) -> str:
            return " & ".join(cells) + r" \\"

        def across(text: str, font: str) -> list[str]:
            start = rf"\multicolumn{{{count + len(self.tasks)}}}{{l}}{{{font} "
            return [row([start + escape_latex(part) + "}"]) for part in textwrap.wrap(text, 80)]

        def small(cells: Sequence[str]) -> list[str]:
            return [rf"{{\scriptsize {cell}}}" if cell else "" for cell in cells]

        def number(text: str) -> str:
            return escape_latex(text).replace("-", "$-$")

        # A key takes two lines, as "method." and "alpha", so that the table fits a page.
        keys = [key.rpartition(".") for key in self.keys]
        upper = ["", *(group + dot for group, dot, _ in keys), "", *self.tasks]
        lower = ["method", *(name for _, _, name in keys), "seeds", *self._metrics()]
        text = [
            r"% Needs \usepackage{booktabs}. Use \input in a table environment with your caption.",
            r"\begingroup\footnotesize\setlength{\tabcolsep}{3pt}",
            rf"\begin{{tabular}}{{l{'l' * len(self.keys)}c{'c' * len(self.tasks)}}}",
            r"\toprule",
            row([escape_latex(name) for name in upper]),
            row([escape_latex(name) for name in lower]),
        ]
        for name, lines in self._groups():
            text += [r"\midrule", *across(name, r"\itshape")]
            first_control = next((line for line in lines if line.is_control), None)
            for line in lines:
                if line is first_control:
                    text.append(r"\addlinespace")
                text.append(row([*map(escape_latex, line.settings), *map(number, line.means)]))
                if any(line.differences):
                    below = small([number(cell) for cell in line.differences])
                    text.append(row(blank + below) + "[0.7ex]")
        text.append(r"\bottomrule")
        for sentence in self._sentences():
            text += across(sentence, r"\scriptsize")
        return "\n".join([*text, r"\end{tabular}", r"\endgroup", ""])
