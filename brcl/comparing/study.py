"""``against=study``: the published study's protocol, and its rows."""

from collections.abc import Iterator, Sequence
from dataclasses import fields, replace
from pathlib import Path

import pandas as pd

from brcl._core.errors import BRCLError
from brcl.comparing.candidates import Candidate
from brcl.comparing.rows import TableEntry
from brcl.evaluation.config import PAPER_TASKS, EvalConfig, is_rule
from brcl.experiments import Experiment, load_tables
from brcl.experiments.record import read_manifest
from brcl.runs.differences import Settings

_RESULTS = Path(__file__).parents[1] / "results"  # in a wheel; a checkout has it beside brcl
_NETWORKS = ("untrained", "untrained_transformer", "supervised")  # too slow to be scored again
_FREE = ("tasks", "label_fractions", "snr_db", "controls", "device")
_CELL = ["method", "task", "label_fraction", "setting", "metric", "snr_db"]
_ROUNDING = 1e-4


class Study:
    """The published tables, and the protocol that they share with ``config``.

    Attributes:
        experiment: the study's settings.
        config: its evaluation, on those of its tasks, label fractions and SNRs that were asked for.
    """

    def __init__(self, config: EvalConfig) -> None:
        folder = _RESULTS if _RESULTS.is_dir() else _RESULTS.parents[1] / "results"
        self.experiment = Experiment(**read_manifest(folder)["experiment"])
        self.tables, theirs = load_tables(folder), self.experiment.evaluation
        for key in (field.name for field in fields(EvalConfig) if field.name not in _FREE):
            if getattr(config, key) not in (getattr(EvalConfig(), key), getattr(theirs, key)):
                raise BRCLError(f"against=study fixes {key}. Leave one of the two keys out.")
        levels = (None, *self.experiment.beam_snr_db)
        known = {"tasks": PAPER_TASKS, "label_fractions": theirs.label_fractions, "snr_db": levels}
        for key, values in known.items():
            if any(value not in values for value in getattr(config, key) or ()):
                listing = ", ".join(str(value) for value in values if value is not None)
                raise BRCLError(f"The study has no rows for such {key}. Choose among {listing}.")
        self.config = replace(theirs, **{key: getattr(config, key) for key in _FREE})
        if config.has_default_controls:
            self.config = replace(self.config, controls=theirs.controls)

    def refusal(self, run: TableEntry) -> str | None:
        """Why a run cannot stand beside the study, if so."""
        if run.conditions["observe"] != "null":
            return "The study's encoders read the whole CSI, and this one has an observe."
        if run.seed not in self.experiment.seeds:
            return f"The study has only the seeds {self.experiment.seeds}. Train with those."
        return None

    def to_measure(self, candidates: Sequence[Candidate]) -> EvalConfig:
        """The protocol with the rules and formulas, and ``untrained`` for a network that is new."""
        usual = self._settings() | {"model.dim": self.experiment.model.dim}
        runs = [each.entry.settings for each in candidates if each.entry.kind == "run"]
        is_new = any(
            run["model.backbone"] not in ("cnn", "transformer")
            or any(run[key] != usual[key] for key in ("model.domain", "model.dim"))
            for run in runs
        )
        published = _NETWORKS[1:] if is_new else _NETWORKS
        controls = tuple(name for name in self.config.controls if name not in published)
        return replace(self.config, controls=controls)

    def _settings(self) -> Settings:
        study = self.experiment
        return {
            "train.steps": study.train.steps,
            "train.batch_size": study.train.batch_size,
            "data.max_train": study.data.max_train,
            "model.domain": study.model.domain,
        }

    def entries(self, like: TableEntry) -> Iterator[TableEntry]:
        """The published rows, in the group of the entry ``like``."""
        config, rows = self.config, self.tables.by_snr
        levels = pd.Series(config.snr_db or [None], dtype=float)
        rows = rows[rows["task"].isin(config.tasks or PAPER_TASKS) & rows["snr_db"].isin(levels)]
        rows = rows[rows["label_fraction"].isin(config.label_fractions)]
        tables = {"results": rows, "alignment": self.tables.alignment, "pairs": self.tables.pairs}
        for name, seed in rows[["method", "seed"]].drop_duplicates().itertuples(index=False):
            is_method = name in self.experiment.methods
            if is_method or name in config.controls:
                found = {
                    key: t[(t["method"] == name) & (t["seed"] == seed) & (t["variant"] == "")]
                    for key, t in tables.items()
                }
                settings = {"source": "study"} | (self._settings() if is_method else {})
                entry = TableEntry(name, seed, settings, like.conditions, like.test, published=True)
                kind = "run" if is_method else "rule" if is_rule(name) else "control"
                yield replace(entry, kind=kind, tables={k: t for k, t in found.items() if len(t)})

    def joined(self, ours: list[TableEntry], notes: list[str]) -> list[TableEntry]:
        """The study's entries and ours. Its rules and formulas replace ours, after a check."""
        theirs = list(self.entries(ours[0]))
        twice = {each.method for each in theirs if each.control} - set(_NETWORKS)
        again = [each for each in ours if each.control and each.method in twice]
        if again:
            notes.append(_agreement(again, theirs))
        return theirs + [each for each in ours if not (each.control and each.method in twice)]


def _agreement(again: Sequence[TableEntry], published: Sequence[TableEntry]) -> str:
    """Whether controls that were scored again have moved by more than their seeds' spread."""
    new, old = (pd.concat([e.tables["results"] for e in each]) for each in (again, published))
    old = old.assign(spread=old.groupby(_CELL, dropna=False)["value"].transform("std"))
    both = new.merge(old, on=[*_CELL, "seed"], suffixes=("", "_then"))
    both["shift"] = both["value"] - both["value_then"]
    cells = both.groupby(_CELL, dropna=False)[["shift", "spread"]].mean().abs().reset_index()
    moved = cells[cells["shift"] > cells["spread"] + _ROUNDING]
    if moved.empty:
        largest = max(cells["shift"].max(), _ROUNDING)
        return f"The study's rules and formulas, scored again, agree within {largest:.4f}."
    return (
        f"Scored again, {' and '.join(moved['method'].unique())} moved by up to "
        f"{moved['shift'].max():.4f}, which is more than the spread of the seeds. So the study's "
        "rows were not scored quite as the new ones are."
    )
