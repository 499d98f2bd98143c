"""The one scorer. Every command gets its rows here, and measures only what is not kept.

A score is kept under a hash of what its head is really given, and not of a description of that.
"""

import logging
import math
from collections.abc import Callable, Sequence
from contextlib import suppress
from functools import cached_property
from itertools import product
from typing import Any

import pandas as pd
import torch

from brcl._core.files import fingerprint
from brcl._core.released import head_of
from brcl._core.seeding import seeded, stream
from brcl._core.settings import to_dict
from brcl.data import Splits
from brcl.data.observations.noise import Noisy
from brcl.data.stores.store import Store
from brcl.evaluation.benchmark import Benchmark, Case
from brcl.evaluation.config import EvalConfig
from brcl.evaluation.contenders import Contender
from brcl.evaluation.controls import Entry
from brcl.evaluation.kept import KeptTables
from brcl.evaluation.probes import angles_for
from brcl.evaluation.results import COLUMNS, FINE_TUNED, FROZEN, as_table, merge
from brcl.models.embedding import frozen, represent
from brcl.parts.hashing import object_hash
from brcl.parts.importing import packages_in
from brcl.parts.part import record_setting
from brcl.parts.source import as_loaded, is_ours, library_hash
from brcl.tasks.base import Examples, Task

logger = logging.getLogger(__name__)

Tables = dict[str, pd.DataFrame]
_SAMPLES, _EXAMPLES, _DIM = 8, 64, 8


def store_hash(store: Store) -> str:
    """Changes with the samples of a source, their array, and the labels that come with them."""
    data, whole = store.data, store.data.whole
    system = whole.system and to_dict(whole.system)
    physics = store.manifest.get("carrier_hz"), system, data.shape, data.panel
    return object_hash([store.manifest["digest"], physics, data.labels, data.stations])


def benchmark_hash(benchmark: Benchmark) -> str:
    """Changes with the library, the seed, and the samples on which heads learn and are tested."""
    splits = benchmark.splits
    stores = [store_hash(store) for store in (*splits.train_stores, *splits.test_stores)]
    sets = [(data.name, data.rows) for data in (splits.validation, *benchmark.test_sets)]
    library = library_hash(), str(torch.__version__)
    return object_hash([library, benchmark.seed, stores, splits.train.rows, sets])


def contender_hash(benchmark: Benchmark, contender: Contender, snr_db: float | None = None) -> str:
    """Changes with its settings, its weights, what it observes, and its output on a few samples."""
    some = benchmark.splits.train.drawn(_SAMPLES, stream("identity"))
    csi = (some if snr_db is None else Noisy(some, snr_db, "identity"))[:]
    found: list[Any] = [contender.record]
    with seeded("identity"):
        if observation := contender.observation:
            found += [observation.description(), observation.state.state_dict()]
            found.append(csi := observation(csi, stream("identity")))
            if observation.has_estimate:
                found.append(observation.estimate(csi))
        for entry in contender.entries:
            found += [entry.training, object_hash(entry.encoder)]
            if entry.tasks and not isinstance(entry.encoder, str):
                with frozen(entry.encoder.to(benchmark.device)):
                    found.append(represent(entry.encoder, csi.to(benchmark.device)))
    return object_hash(found)


def _first(examples: Examples, count: int) -> Examples:
    return examples.take(torch.arange(min(count, len(examples))))


def task_probe(benchmark: Benchmark, task: Task) -> str:
    """Changes with the labels of a user's task, and with what its head, metrics and rules do.

    A built-in task needs none, since the library, the data and its settings decide all that. Where
    the user's code fails on these few examples, its text has to do.
    """
    if is_ours(type(task).__module__) and not task.own_parts():
        return ""
    train, tests = benchmark.examples(task)
    found: list[Any] = [
        (each.members, each.labels, each.inputs[:1]) for each in (train, *tests.values())
    ]
    test = next(iter(tests.values()))
    with seeded("identity"), torch.no_grad():
        with suppress(Exception):
            head, u = head_of(task, _DIM, train).eval(), torch.randn(*test.members.shape, _DIM)
            found.append(object_hash(head))
            found.append(list(task.scores(head(u), test.labels)))
            some = _first(train, len(test))
            found.append(task.loss(head, u[: len(some)], some.labels))
        for rule in task.rules:
            with suppress(Exception):
                follow = task.tuned(rule, _first(train, _EXAMPLES), benchmark.device)
                found.append(follow(_first(test, _SAMPLES)))
    return object_hash(found)


def own_packages(contender: Contender, task: Task | None = None) -> set[str]:
    """The packages of the user's whose code a score runs. Empty if all of it is built in."""
    objects: list[Any] = [task] if task else []
    for entry in contender.entries:
        objects += [] if isinstance(entry.encoder, str) else entry.encoder.modules()
    packages = {type(each).__module__.partition(".")[0] for each in objects} - {"brcl", "torch"}
    records = [
        record_setting(task.own_parts() if task else []),
        contender.record,
        contender.observation and contender.observation.description(),
    ]
    return packages | packages_in(records)


class Scorer(Benchmark):
    """A benchmark that remembers. A score is kept under a hash of all that it depends on.

    Attributes:
        directions: for each task and metric that was scored, whether higher is better.
    """

    def __init__(self, splits: Splits, config: EvalConfig, seed: int) -> None:
        super().__init__(splits, config, seed)
        self.directions: dict[tuple[str, str], bool] = {}
        self._task_hashes: dict[str, str] = {}
        self._beams: dict[str, list[pd.DataFrame]] = {}

    @cached_property
    def _hash(self) -> str:
        return benchmark_hash(self)

    def _task_hash(self, task: Task) -> str:
        if task.name not in self._task_hashes:
            # The settings come first, since a task may keep more once it has labelled.
            settings = object_hash([task.name, task, as_loaded(type(task))])
            self._task_hashes[task.name] = settings + task_probe(self, task)
        return self._task_hashes[task.name]

    def score(
        self,
        contender: Contender,
        kept: KeptTables | None = None,
        variant: str = "",
        levels: Sequence[float | None] | None = None,
    ) -> pd.DataFrame:
        """The rows of ``results.csv`` for each of its tasks, label fractions and SNRs.

        Args:
            contender: what is scored.
            kept: where scores are looked up, and new ones are added as they arrive.
            variant: the ``variant`` column.
            levels: the SNRs, by default those of the config. None among them is clean.
        """
        kept, tables = kept if kept and kept.paths else KeptTables(), []
        for entry in contender.entries:  # a task that cannot run is refused before any is scored
            for task in entry.tasks:
                if not isinstance(entry.encoder, str):
                    angles_for(task, entry.encoder)
        for entry in filter(lambda each: each.tasks, contender.entries):
            for snr_db in dict.fromkeys(levels or self.config.snr_db or [None]):
                keys = self._measured(contender, entry, snr_db, kept)
                protocol = FROZEN if entry.training == "frozen" else FINE_TUNED
                for (task, fraction), key in keys:
                    rows = kept[key].assign(method=contender.name, protocol=protocol, snr_db=snr_db)
                    rows = rows.assign(task=task.name, seed=self.seed, label_fraction=fraction)
                    for metric, higher in zip(
                        rows["metric"], rows["higher_is_better"], strict=True
                    ):
                        self.directions[task.name, metric] = higher
                    tables.append(as_table(rows.assign(variant=variant)[COLUMNS].to_numpy()))
                    if fraction == max(self.config.label_fractions) and f"{key} route" in kept:
                        self._note_beams(task, kept[f"{key} route"], contender.name, snr_db)
        return merge(*tables)

    def _measured(
        self, contender: Contender, entry: Entry, snr_db: float | None, kept: KeptTables
    ) -> list[tuple[Case, str]]:
        """Each case with its key in ``kept``. What is not there yet is measured."""
        config, keys = self.config, []
        protocol = snr_db, snr_db is not None and config.clean_heads
        joint = None if entry.training == "frozen" else to_dict(config.joint)
        # Without a file to keep them in, keys need only differ from each other.
        identity = kept.paths and (self._hash, contender_hash(self, contender, snr_db))
        for task, share in product(entry.tasks, dict.fromkeys(config.label_fractions)):
            asked = self._task_hash(task) if kept.paths else task.name
            keys.append(((task, share), fingerprint(identity, protocol, joint, asked, share)))
        if missing := [(case, key) for case, key in keys if key not in kept]:
            noise = "" if snr_db is None else f" at {snr_db:g} dB"
            logger.info("Scoring %s %s%s", contender.name, entry.training, noise)
            receiver = self.receiver(snr_db, contender.observation)
            measured = self.measure(entry, [case for case, _ in missing], receiver)
            for ((task, _), key), (scores, route) in zip(missing, measured, strict=True):
                tables = {key: scores} | ({f"{key} route": route} if len(route) else {})
                kept.add(tables, own_packages(contender, task))
            kept.save()
        return keys

    def _note_beams(self, task: Task, beams: pd.DataFrame, name: str, snr_db: float | None) -> None:
        route, level = self.route(task), math.nan if snr_db is None else float(snr_db)
        assert route is not None
        self._beams.setdefault(task.name, [route.channel]).append(
            beams.assign(method=name, snr_db=level)
        )

    def route_table(self) -> pd.DataFrame:
        """One test route, with the beams of all that were scored. Empty unless paths move."""
        tables = next(iter(self._beams.values()), [pd.DataFrame()])
        return pd.concat(tables, ignore_index=True)

    def analysis(
        self,
        contender: Contender | None,
        kept: KeptTables,
        names: Sequence[str],
        samples: int,
        compute: Callable[[], Tables],
    ) -> Tables:
        """The tables ``names`` that ``compute`` makes from so many samples, kept as scores are."""
        identity = contender and contender_hash(self, contender)
        keys = {name: fingerprint(self._hash, identity, samples, name) for name in names}
        if not all(key in kept for key in keys.values()):
            tables = compute()
            packages = own_packages(contender) if contender else set()
            kept.add({key: tables[name] for name, key in keys.items()}, packages)
            kept.save()
        return {name: kept[key] for name, key in keys.items()}
