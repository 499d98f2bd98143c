"""From scored runs and controls to the rows of a table: their keys, groups, order and baseline."""

import re
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any

import pandas as pd

from brcl._core.errors import BRCLError
from brcl.methods import METHODS
from brcl.plots.style import style_of
from brcl.runs.differences import Settings, as_typed, differing_keys, in_words


@dataclass(frozen=True)
class TableEntry:
    """A run, or a control with one seed. Entries that differ only in their seed share a row.

    Attributes:
        method: the name of the run's method, or of the control.
        seed: it draws the samples and labels, alike for all entries.
        settings: all that its scores depend on, but for the seed.
        conditions: the settings of the data on which it is scored, and of what is observed.
        test: those conditions that make the test, and not only the training of the heads.
        defaults: the values that ``settings`` have when none is changed.
        folder: the run folder. A control has none.
        tables: once it is scored, its ``results``, and for a run its ``alignment`` and ``pairs``.
    """

    method: str
    seed: int
    settings: Settings
    conditions: Settings
    test: Settings
    defaults: Settings = field(default_factory=dict)
    folder: Path | None = None
    tables: dict[str, pd.DataFrame] = field(default_factory=dict)

    @property
    def control(self) -> bool:
        """Whether it is a control, and no run."""
        return self.folder is None

    @property
    def row(self) -> tuple[str, frozenset]:
        """Equal for the entries of one row."""
        return self.method, frozenset(self.settings.items())


def _is_value(text: str, value: Any) -> bool:
    try:
        return float(text) == value
    except ValueError:
        return text == as_typed(value)


def is_named(entry: TableEntry, baseline: str | Path) -> bool:
    """Whether ``baseline`` is the entry's folder, or words that all hold for it.

    A word is a method, a control or a setting, as in ``brcl,method.alpha=0.5``.
    """
    if entry.folder and entry.folder.resolve() == Path(baseline).expanduser().resolve():
        return True
    known = entry.settings | {"method": entry.method}
    for word in re.findall(r"(?:\[.*?\]|[^\s,])+", str(baseline)):
        key, text = word.split("=", 1) if "=" in word else ("method", word)
        if key not in known or not _is_value(text, known[key]):
            return False
    return True


def require_named(
    runs: list[TableEntry], controls: Sequence[str], baseline: str | Path | None
) -> None:
    """Refuse a baseline that is none of ``runs``, and no control beside one of them."""
    entries = runs + [replace(run, method=name, folder=None) for name in controls for run in runs]
    if baseline and not any(is_named(entry, baseline) for entry in entries):
        names = ", ".join(dict.fromkeys(entry.method for entry in entries))
        example = in_words(runs[0].settings, keys_of(runs)[:1]) or "model.dim=256"
        raise BRCLError(
            f"baseline={baseline} is no row of this table. Name a method or a control ({names}), "
            f"the folder of one of the runs, or settings, as in baseline={example}."
        )


def keys_of(entries: Sequence[TableEntry]) -> list[str]:
    """The columns: the keys in which the runs differ, and those in which a control's rows do."""
    runs = [{"method": e.method} | e.settings for e in entries if not e.control]
    keys = differing_keys(runs)
    for entry in entries:  # a setting that one run has changed, and that others do not have
        changed = [
            k for k, usual in entry.defaults.items() if entry.settings.get(k, usual) != usual
        ]
        keys += [key for key in changed if any(key not in run for run in runs)]
    for name in dict.fromkeys(entry.method for entry in entries if entry.control):
        keys += differing_keys([e.settings for e in entries if e.control and e.method == name])
    return [key for key in dict.fromkeys(keys) if key != "method"]


def _place(entry: TableEntry, keys: Sequence[str]) -> tuple:
    """Sorts the paper's methods first, then the user's, and each by the values of its keys."""
    rank = [*METHODS, entry.method].index(entry.method)
    values = [entry.settings.get(key, "") for key in keys]
    return rank, entry.method, [(v, 0) if isinstance(v, str) else ("", v) for v in values]


def _choose_baseline(
    group: list[TableEntry], keys: Sequence[str], baseline: str | Path | None
) -> TableEntry:
    """Among the entries that ``baseline`` names, or else the runs: the nearest to the defaults."""
    named = [entry for entry in group if baseline and is_named(entry, baseline)]
    eligible = named or group
    of_first_method = [entry for entry in eligible if entry.method == eligible[0].method]
    return min(
        of_first_method,
        key=lambda entry: sum(entry.settings.get(k) != entry.defaults.get(k) for k in keys),
    )


def _legend_keys(
    entry: TableEntry, entries: Sequence[TableEntry], keys: Sequence[str]
) -> list[str]:
    """The keys that vary within the entry's method, and those in which a run leaves the default."""

    def varies(key: str, among: Iterable[TableEntry]) -> bool:
        return len({other.settings.get(key) for other in among}) > 1

    same_method = [other for other in entries if other.method == entry.method]
    runs = [other for other in entries if not other.control]
    shown = []
    for key in keys:
        changed = not entry.control and entry.settings.get(key) != entry.defaults.get(key)
        if varies(key, same_method) or (changed and varies(key, runs)):
            shown.append(key)
    return shown


@dataclass(frozen=True)
class Arrangement:
    """The entries of a comparison, arranged.

    Attributes:
        keys: the settings in which rows differ.
        groups: the entries of each test, in the table's order, by the words that set that test
            apart. If all have the same test, those are empty.
        baselines: an entry of each group's baseline row.
    """

    keys: list[str]
    groups: dict[str, list[TableEntry]]
    baselines: dict[str, TableEntry]

    @classmethod
    def of(cls, entries: Sequence[TableEntry], baseline: str | Path | None) -> "Arrangement":
        """Arrange ``entries``: in each group the runs come first, and then the controls."""
        keys, test_keys = keys_of(entries), differing_keys([entry.test for entry in entries])
        controls = list(dict.fromkeys(entry.method for entry in entries if entry.control))
        ordered = sorted(entries, key=lambda entry: (_place(entry, keys), entry.seed))
        ordered.sort(key=lambda entry: controls.index(entry.method) if entry.control else -1)
        groups: dict[str, list[TableEntry]] = {}
        for entry in ordered:
            groups.setdefault(in_words(entry.test, test_keys), []).append(entry)
        baselines = {
            name: _choose_baseline(group, keys, baseline) for name, group in groups.items()
        }
        return cls(keys, groups, baselines)

    def joined(self, name: str, group: str | None = None, along: str = "") -> pd.DataFrame:
        """The table ``name`` of all entries, with the columns that say whose each row is.

        Args:
            name: ``results``, ``alignment`` or ``pairs``.
            group: take only this group. Labels then leave out what all of its runs share.
            along: a numeric key that is the x axis of a figure, and so no part of a label.
        """
        groups = self.groups if group is None else {group: self.groups[group]}
        entries = [entry for members in groups.values() for entry in members]
        tables = []
        for words, members in groups.items():
            for entry in members:
                if name not in entry.tables:
                    continue
                on_axis = not isinstance(entry.settings.get(along), str)
                keys = [key for key in self.keys if not (key == along and on_axis)]
                shown = in_words(entry.settings, _legend_keys(entry, entries, keys))
                table = entry.tables[name].assign(
                    method=entry.method,
                    variant=in_words(entry.settings, keys),
                    seed=entry.seed,
                    label=f"{style_of(entry.method)['label']} {shown}".strip(),
                    control=entry.control,
                    baseline=entry.row == self.baselines[words].row,
                    group=words,
                )
                for key in self.keys:
                    table[key] = pd.Series(entry.settings.get(key), table.index, object)
                tables.append(table)
        return pd.concat(tables, ignore_index=True) if tables else pd.DataFrame()
