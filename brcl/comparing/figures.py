"""The figures of a comparison. ``brcl.plots`` draws them, as it does for ``reproduce``."""

from collections import defaultdict
from collections.abc import Iterator, Mapping
from itertools import chain

import pandas as pd
from matplotlib.figure import Figure

from brcl import plots
from brcl.comparing.rows import Arrangement
from brcl.comparing.table import MainScore, main_rows
from brcl.plots.layout import Style
from brcl.plots.style import least_noisy
from brcl.runs.differences import in_words
from brcl.runs.folder import slug_of


def _first_seed(table: pd.DataFrame) -> pd.DataFrame:
    return table[table["seed"] == table.groupby(["method", "variant"])["seed"].transform("min")]


def _of_group(rows: Arrangement, group: str, style: Style) -> Iterator[tuple[str, Figure]]:
    results = rows.joined("results", group)
    if group:  # the captions name the test set
        results["test_set"] += f", {group}"
    yield from plots.task_figures(results, style)
    if len(points := rows.joined("map", group)):
        pairs, alignment = _first_seed(rows.joined("pairs", group)), rows.joined("alignment", group)
        yield "alignment", plots.plot_alignment(pairs, alignment, style)
        yield "map", plots.plot_map(_first_seed(points), style)


def _swept_numbers(rows: Arrangement) -> list[str]:
    """The keys that have several numbers among rows which agree in all else."""
    numbers: dict[tuple[str, str, str], set] = defaultdict(set)
    for entry in chain.from_iterable(rows.groups.values()):
        for key in rows.keys:
            if type(entry.settings.get(key)) in (int, float):
                others = in_words(entry.settings, (other for other in rows.keys if other != key))
                numbers[key, entry.method, others].add(entry.settings[key])
    return list(dict.fromkeys(key for (key, *_), values in numbers.items() if len(values) > 1))


def figures_of(
    rows: Arrangement, tasks: Mapping[str, MainScore], style: Style
) -> Iterator[tuple[str, Figure]]:
    """Each figure with its name: each group's tasks, alignment and map, then each swept number."""
    for group in rows.groups:
        for name, figure in _of_group(rows, group, style):
            yield f"{name}-{slug_of(group)}" if group else name, figure
    for key in _swept_numbers(rows):
        scores = least_noisy(main_rows(rows.joined("results", along=key), tasks))
        by_line = scores.sort_values("baseline", ascending=False, kind="stable")
        # A line through several rows looks like the baseline, or else like the first of them.
        scores = scores.assign(
            look=by_line.groupby(["method", "variant"])["look"].transform("first")
        )
        scores[key] = pd.to_numeric(scores[key], errors="coerce")
        if scores.loc[scores["control"], key].nunique() == 1:  # they stand beside every run alike
            scores[key] = scores[key].mask(scores["control"])
        yield f"by_{slug_of(key)}", plots.plot_sweep(scores, key, style)
