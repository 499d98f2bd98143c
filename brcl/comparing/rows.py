"""From scored runs and controls to the rows of a table: their keys, groups, order and baseline."""

import re
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, field
from functools import cached_property
from pathlib import Path
from typing import Any

import pandas as pd

from brcl._core.errors import BRCLError
from brcl.methods import METHODS
from brcl.plots.lines import looks_of
from brcl.plots.style import style_of
from brcl.runs.differences import Settings, as_typed, differing_keys, in_words, without


@dataclass(frozen=True)
class TableEntry:
    """What has been scored with one seed. Entries that differ only in their seed share a row.

    Attributes:
        method: the name of the run's method, or of the control.
        seed: it draws the samples and labels, alike for all entries.
        settings: all that its scores depend on, but for the seed.
        conditions: the settings of the data on which it is scored, and of what is observed.
        test: those conditions that make the test, and not only the training of the heads.
        defaults: the values that ``settings`` have when none is changed.
        folder: the run folder. Only a run of the user's has one.
        tables: once it is scored, its ``results``, and for a run its ``alignment`` and ``pairs``.
        kind: ``run``, ``encoder``, ``control`` or ``rule``.
        published: whether it is a row of the study.
        named: whether the user has chosen ``method``, which then needs no settings beside it.
        cost: its parameters, operations and time, if those were asked for.
    """

    method: str
    seed: int
    settings: Settings
    conditions: Settings
    test: Settings
    defaults: Settings = field(default_factory=dict)
    folder: Path | None = None
    tables: dict[str, pd.DataFrame] = field(default_factory=dict)
    kind: str = "run"
    published: bool = False
    named: bool = False
    cost: dict[str, float] = field(default_factory=dict)

    @property
    def control(self) -> bool:
        """Whether it is a control or a rule."""
        return self.kind in ("control", "rule")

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


def require_named(entries: Sequence[TableEntry], key: str, words: str | Path | None) -> None:
    """Refuse ``words`` that name none of ``entries``. ``key`` is where they were given."""
    if words and not any(is_named(entry, words) for entry in entries):
        names = ", ".join(dict.fromkeys(entry.method for entry in entries))
        example = in_words(entries[0].settings, keys_of(entries)[:1]) or "model.dim=256"
        raise BRCLError(
            f"{key}={words} is no row of this table. Name a method or a control ({names}), "
            f"the folder of one of the runs, or settings, as in {example}."
        )


def _own_runs(entries: Iterable[TableEntry]) -> list[TableEntry]:
    return [entry for entry in entries if entry.kind == "run" and not entry.published]


def keys_of(entries: Sequence[TableEntry]) -> list[str]:
    """The columns: the keys in which the runs differ, and those in which a control's rows do."""
    runs = [{"method": e.method} | e.settings for e in _own_runs(entries)]
    keys = differing_keys(runs)
    for entry in _own_runs(entries):  # a setting that one run has changed, and others do not have
        changed = [
            k for k, usual in entry.defaults.items() if entry.settings.get(k, usual) != usual
        ]
        keys += [key for key in changed if any(key not in run for run in runs)]
    others = [entry for entry in entries if entry.kind != "run" and not entry.published]
    for name in dict.fromkeys(entry.method for entry in others):
        keys += differing_keys([entry.settings for entry in others if entry.method == name])
    keys += ["source"] if any(entry.published for entry in entries) else []
    return [key for key in dict.fromkeys(keys) if key != "method"]


def _place(entry: TableEntry, keys: Sequence[str]) -> tuple:
    """Sorts the study first, the paper's methods before the user's, and each by its keys."""
    rank = not entry.published, entry.kind != "run", [*METHODS, entry.method].index(entry.method)
    values = [entry.settings.get(key, "") for key in keys]
    return rank, entry.method, [(v, 0) if isinstance(v, str) else ("", v) for v in values]


def _chosen(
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

    same_method = [e for e in entries if e.method == entry.method and not e.published]
    runs = _own_runs(entries)
    shown = []
    for key in keys:
        changed = entry.kind == "run" and entry.settings.get(key) != entry.defaults.get(key)
        if varies(key, same_method) or (changed and not entry.named and varies(key, runs)):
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
        names: the labels that the user has given, by row.
    """

    keys: list[str]
    groups: dict[str, list[TableEntry]]
    baselines: dict[str, TableEntry]
    names: dict[tuple, str]

    @classmethod
    def of(
        cls, entries: Sequence[TableEntry], baseline: str | Path | None, names: Mapping[str, str]
    ) -> "Arrangement":
        """Arrange ``entries``: in each group the runs come first, and then the controls."""
        keys, test_keys = keys_of(entries), differing_keys([entry.test for entry in entries])
        controls = list(dict.fromkeys(entry.method for entry in entries if entry.control))
        ordered = sorted(entries, key=lambda entry: (_place(entry, keys), entry.seed))
        ordered.sort(key=lambda entry: controls.index(entry.method) if entry.control else -1)
        groups: dict[str, list[TableEntry]] = {}
        for entry in ordered:
            groups.setdefault(in_words(entry.test, test_keys), []).append(entry)
        baselines = {name: _chosen(group, keys, baseline) for name, group in groups.items()}
        labels = {
            _chosen(group, keys, words).row: label
            for words, label in names.items()
            for group in groups.values()
            if any(is_named(entry, words) for entry in group)
        }
        return cls(keys, groups, baselines, labels)

    def label(self, entry: TableEntry, peers: Sequence[TableEntry], keys: Sequence[str]) -> str:
        """What sets a row apart from its ``peers`` in ``keys``, unless the user has named it."""
        alike = [other for other in peers if other.method == entry.method]
        words = in_words(entry.settings, keys)
        is_one_row = {e.row for e in alike if in_words(e.settings, keys) == words} == {entry.row}
        if entry.row in self.names and is_one_row:
            return self.names[entry.row]
        shown = (
            "" if entry.published else in_words(entry.settings, _legend_keys(entry, peers, keys))
        )
        if not shown and not entry.published and any(other.published for other in alike):
            shown = "(new)"
        return f"{style_of(entry.method)['label']} {shown}".strip()

    @cached_property
    def _looks(self) -> dict[tuple, dict[str, Any]]:
        """The look of each row in all figures. A control has the same in all groups."""
        lines = {}
        for words, group in self.groups.items():
            has_study = any(entry.published for entry in group)
            for e in group:
                variant = in_words(
                    without(e.settings, *e.test) if e.control else e.settings, self.keys
                )
                is_usual = e.published if has_study else e.row == self.baselines[words].row
                lines[e.row] = e.method, variant, e.control, is_usual
        looks = looks_of(
            pd.DataFrame(lines.values(), columns=["method", "variant", "control", "baseline"])
        )
        return {row: looks[method, variant, ""] for row, (method, variant, *_) in lines.items()}

    def joined(self, name: str, group: str | None = None, along: str = "") -> pd.DataFrame:
        """The table ``name`` of all entries, with the columns that say whose each row is.

        Args:
            name: ``results``, ``alignment``, ``pairs`` or ``map``.
            group: take only this group.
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
                table = entry.tables[name].assign(
                    method=entry.method,
                    variant=in_words(entry.settings, keys),
                    seed=entry.seed,
                    label=self.label(entry, entries if along else members, keys),
                    look=[self._looks[entry.row]] * len(entry.tables[name]),
                    control=entry.control,
                    rule=entry.kind == "rule",
                    baseline=entry.row == self.baselines[words].row,
                    group=words,
                    **entry.cost,
                )
                for key in self.keys:
                    table[key] = pd.Series(entry.settings.get(key), table.index, object)
                tables.append(table)
        return pd.concat(tables, ignore_index=True) if tables else pd.DataFrame()
