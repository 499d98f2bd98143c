"""Opening the runs of a comparison: what each was trained with, and what it is to be scored on."""

import hashlib
import re
from collections import defaultdict
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any

from torch import nn

from brcl._core.errors import reading
from brcl._core.files import fingerprint
from brcl._core.settings import to_dict
from brcl.comparing.rows import TableEntry
from brcl.data import DataConfig, Splits
from brcl.data.observations.observation import Observation
from brcl.data.sources import AnySource
from brcl.data.splits import as_config
from brcl.evaluation.evaluate import check_fits, splits_for
from brcl.evaluation.scoring import store_hash
from brcl.methods import METHODS
from brcl.models import Encoder
from brcl.models.encoder import backbone_of
from brcl.parts import Trust
from brcl.parts.part import SOURCE, TARGET, split_name
from brcl.parts.source import path_of
from brcl.runs.differences import (
    HASH_LENGTH,
    Settings,
    differing_keys,
    flat_settings,
    flat_tree,
    under,
    without,
)
from brcl.runs.folder import ENCODER, FREE_KEYS, MANIFEST, Run, changed_data, open_run
from brcl.runs.resuming import replays_differ
from brcl.training.recipe import default_config

DataChoice = DataConfig | Mapping[str, Any] | AnySource | None

_TEST_KEYS = ("data.test", "data.max_test")
_TRAINING_KEYS = ("data.train", "data.max_train", "data.validation_fraction")
# The hash of a source's content stands for the keys that say how it is read.
_READING_KEYS = ("data.key", "data.layout", "data.repair")
_PARTS = ("model.backbone", "distance", "observe", "augment.extra")
_MOST_NAMES = 4
_BUILT_IN = {path_of(method): name for name, method in METHODS.items()}


@dataclass(frozen=True)
class Candidate:
    """A finished run or another encoder, ready to be scored.

    Attributes:
        entry: its place in the table.
        load: gives the encoder, so that not all have to stay in memory.
        observation: what that reads of the CSI.
        splits: the samples on which its heads learn and are tested.
        digest: a hash of its weights.
        origin: what messages call it: a run's folder, or an encoder's name.
        manifest: a run's ``run.json``.
        beside: for a control in the place of ``entry``, the settings of the run.
    """

    entry: TableEntry
    load: Callable[[], nn.Module]
    observation: Observation | None
    splits: Splits
    digest: str
    origin: str
    manifest: dict[str, Any] = field(default_factory=dict)
    beside: Settings = field(default_factory=dict)


def _sources(key: str, sources: Sequence[Mapping[str, Any]]) -> Settings:
    """Sources by their names and their content, since the same data may lie in many places."""
    names = [source["name"] for source in sources]
    if len(names) > _MOST_NAMES:
        names[2:] = [f"{len(names) - 2} more"]
    digest = fingerprint([source["digest"] for source in sources])[:HASH_LENGTH]
    return flat_settings(names, key) | {f"{key}.{SOURCE}": digest}


def _data_settings(data: DataConfig, train: Sequence[Mapping], test: Sequence[Mapping]) -> Settings:
    settings = without(
        flat_tree({"data": to_dict(data)}), "data.train", "data.test", *_READING_KEYS
    )
    if test:
        del settings["data.test_fraction"]  # nothing is held out
    return _sources("data.train", train) | _sources("data.test", test) | settings


def _defaults(method: str) -> Settings:
    of_method = METHODS[method].defaults() if method in METHODS else {}
    tree = {"method": of_method, "distance": "beam_response", "observe": None, "init": None}
    return flat_tree(tree | default_config())


def _trained_with(run: Run, encoder: Encoder) -> Settings:
    """The run's settings but for its data. A key that is newer than the run has its default."""
    config = {k: v for k, v in run.config.items() if k not in ("seed", "variant", "data")}
    method = dict(config.pop("method"))
    name, target = method.pop("name"), method.pop(TARGET)
    name = _BUILT_IN.get(target, name)
    if run.predates_warmup and "method.gain_warmup" in _defaults(name):
        method.setdefault("gain_warmup", 0.0)
    config |= {key: config[key][:HASH_LENGTH] for key in ("init", "leave_out") if key in config}
    settings = (
        _defaults(name) | flat_tree({"method": method} | config) | {f"method.{TARGET}": target}
    )
    return without(settings, "model.any_array") | {"model.backbone": encoder.architecture}


def data_for(run: Run | None, data: DataChoice) -> DataConfig:
    """``data``. Keys that it leaves out are the run's, or else the defaults."""
    if data is None or isinstance(data, Mapping):
        return run.data_with(data or {}) if run else changed_data(DataConfig(), data or {})
    return as_config(data)


def _part_defaults(run: Run, encoder: Encoder) -> Settings:
    """The defaults of the run's parts. A run of version 0.2 has only those of its encoder's."""
    found = backbone_of(encoder.config, encoder.architecture).defaults("model.backbone")
    if encoder.observation:
        found |= encoder.observation.part.defaults("observe")
    return flat_tree(found | run.manifest.get("defaults", {}))


def conditions_of(
    splits: Splits, observation: Observation | None, split: str
) -> tuple[Settings, Settings]:
    """The ``conditions`` and the ``test`` of an entry that is scored on ``splits``."""
    train_sources = [store.manifest for store in splits.train_stores]
    test_sources = [store.manifest for store in splits.test_stores]
    conditions = _data_settings(splits.config, train_sources, test_sources)
    for role, stores in (("train", splits.train_stores), ("test", splits.test_stores)):
        labels = fingerprint([store_hash(store) for store in stores])
        conditions[f"data.{role}.labels.{SOURCE}"] = labels[:HASH_LENGTH]
    # Scoring runs the observation's code as it is now, whatever the run has recorded of it.
    conditions |= flat_settings(observation and observation.part.record(), "observe")
    conditions[f"data.layout.{SOURCE}"] = fingerprint(repr(splits.train.panel))[:HASH_LENGTH]
    conditions = without(conditions, "data.cache", "data.cache_terms", *FREE_KEYS)
    has_own_test = splits.test_stores and split == "test"
    return conditions, without(conditions, *_TRAINING_KEYS) if has_own_test else conditions


def open_candidate(
    folder: Path,
    data: DataChoice,
    split: str,
    trust: Trust,
    load: Callable[[DataConfig, int], Splits],
) -> Candidate:
    """The run in ``folder``. One that is unfinished, damaged or unfit for the data is refused."""
    run = open_run(folder, trust)
    encoder = run.encoder()
    with reading(folder / MANIFEST, "Restore it."):
        method, seed = str(run.config["method"]["name"]), int(run.config["seed"])
        settings = _trained_with(run, encoder)
        recorded = run.recorded_data
        tested_on = run.manifest.get("test_sources", [])
        pretraining_data = _data_settings(recorded, run.manifest["sources"], tested_on)
    splits = splits_for(run, data_for(run, data), seed, load)
    check_fits(encoder, splits, encoder.observation)
    conditions, test = conditions_of(splits, encoder.observation, split)
    if recorded.test_sources:  # nothing was held out, even if run.json lacks "test_sources"
        pretraining_data.pop("data.test_fraction", None)
    settings |= without(pretraining_data, *_TEST_KEYS) | under(conditions, *_TEST_KEYS)
    target = settings[f"method.{TARGET}"]
    defaults = _defaults(_BUILT_IN.get(target, method)) | flat_tree({"data": to_dict(DataConfig())})
    defaults |= _part_defaults(run, encoder)
    if not run.config["model"].get("backbone") and not run.config["model"].get("any_array"):
        defaults["model.backbone"] = encoder.architecture
    named = method not in (*METHODS, split_name(target)[0])
    settings = without(settings, *FREE_KEYS)
    entry = TableEntry(method, seed, settings, conditions, test, defaults, folder, named=named)
    digest = hashlib.sha256((folder / ENCODER).read_bytes()).hexdigest()
    origin, observation = folder.as_posix(), encoder.observation
    return Candidate(entry, run.encoder, observation, splits, digest, origin, run.manifest)


def with_typed_keys(candidates: Sequence[Candidate]) -> list[Candidate]:
    """Where one run has typed a setting of a part, the others with that part get their default."""
    typed = {key for each in candidates for key in each.entry.settings}
    result = []
    for each in candidates:
        entry = each.entry
        usual = under({k: v for k, v in entry.defaults.items() if k in typed}, *_PARTS)
        observe = under(usual, "observe")
        entry = replace(
            entry,
            settings=entry.settings | {k: v for k, v in usual.items() if k not in entry.settings},
            conditions=observe | entry.conditions,
            test=observe | entry.test,
        )
        result.append(replace(each, entry=entry))
    return result


def _with(candidate: Candidate, settings: Settings) -> Candidate:
    entry = replace(candidate.entry, settings=candidate.entry.settings | settings)
    return replace(candidate, entry=entry)


def _by_code(candidates: list[Candidate], notes: list[str]) -> list[Candidate]:
    """Split a row whose runs' parts act differently, and note other edits between its runs."""
    kinds: dict[tuple, list[Candidate]] = defaultdict(list)  # the first run of each kind, by row
    firsts = []
    for each in candidates:
        code = each.manifest.get("code", {})
        for first in kinds[each.entry.row]:
            theirs = first.manifest.get("code", {})
            if not replays_differ(code.get("replay"), theirs.get("replay")):
                ours, theirs = code.get("modules", {}), theirs.get("modules", {})
                if edited := [name for name in ours if theirs.get(name, ours[name]) != ours[name]]:
                    notes.append(
                        f"{first.origin} and {each.origin} share a row, but the module "
                        f"{edited[0]} was edited between them."
                    )
                break
        else:
            kinds[each.entry.row].append(first := each)
        firsts.append(first)
    return [
        _with(each, {f"code.{SOURCE}": first.digest[:HASH_LENGTH]})
        if len(kinds[each.entry.row]) > 1
        else each
        for each, first in zip(candidates, firsts, strict=True)
    ]


def _what_it_stands_beside(control: Candidate) -> Settings:
    return under(control.beside, "model", "data")


def _free_settings(each: Candidate) -> Settings:
    return under(flat_tree(each.manifest.get("config", {})), *FREE_KEYS - {"variant"})


def _folder_less_seed(each: Candidate) -> Settings:
    return {"folder": re.sub(r"[-_/]?seed_?\d+", "", each.origin)}


def _folder(each: Candidate) -> Settings:
    return {"folder": each.origin}


def _split_rows(
    candidates: list[Candidate], more: Callable[[Candidate], Settings]
) -> list[Candidate]:
    """Split each row that has a seed twice, by those of the settings ``more`` that differ."""
    same_seed: dict[tuple, list[Settings]] = defaultdict(list)
    for each in candidates:
        same_seed[each.entry.row, each.entry.seed].append(more(each))
    keys: dict[tuple, list[str]] = defaultdict(list)
    for (row, _), twins in same_seed.items():
        keys[row] += differing_keys(twins)
    return [_with(each, under(more(each), *keys[each.entry.row])) for each in candidates]


def distinct_rows(candidates: Sequence[Candidate]) -> tuple[list[Candidate], list[str]]:
    """The runs or the controls, such that no row has a seed twice; and notes on the runs.

    Of exact copies, one stays. Others may differ though their settings are equal, as on other
    devices. They then get the keys of that kind in which they differ, or else their folders.
    """
    originals: dict[tuple, Candidate] = {}
    notes: list[str] = []
    for each in candidates:
        first = originals.setdefault((each.entry.row, each.entry.seed, each.digest), each)
        if first is not each:
            notes.append(f"{each.origin} is left out: it is the same as {first.origin}.")
    distinct = list(originals.values())
    if not any(each.entry.control for each in distinct):
        distinct = _by_code(distinct, notes)
    for more in (_what_it_stands_beside, _free_settings, _folder_less_seed, _folder):
        distinct = _split_rows(distinct, more)
    return distinct, notes
