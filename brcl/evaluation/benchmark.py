"""The protocol: one seed's examples, on which any number of encoders and rules are measured."""

import logging
import weakref
from collections.abc import Iterator
from dataclasses import replace
from functools import cached_property, partial
from itertools import groupby
from typing import NamedTuple

import pandas as pd
import torch
from torch import nn

from brcl._core.devices import pick_device
from brcl._core.errors import BRCLError
from brcl._core.progress import progress
from brcl._core.seeding import seeded, stream
from brcl.data import CSIData, Splits
from brcl.data.observations.noise import Noisy
from brcl.data.observations.observation import Observation
from brcl.descriptors import GainStats
from brcl.evaluation.config import EvalConfig, chosen_tasks
from brcl.evaluation.controls import Entry, Training
from brcl.evaluation.probes import LARGE, Representations, finetune, probe_all, supervise
from brcl.evaluation.results import POOLED
from brcl.models import Encoder, ModelConfig
from brcl.models.encoder import new_encoder
from brcl.tasks.base import Examples, Predict, Received, Task
from brcl.tasks.future_beam import Route

Case = tuple[Task, float]  # a task, and the share of its labels that a head learns from
logger = logging.getLogger(__name__)


class Receiver:
    """Adds noise at ``snr_db``, and then applies the ``observation``. Either may be None.

    A sample is received alike by every encoder and control. With ``clean_heads``, training samples
    get no noise.
    """

    def __init__(
        self, benchmark: "Benchmark", snr_db: float | None, observation: Observation | None
    ) -> None:
        self.benchmark, self.snr_db, self.observation = benchmark, snr_db, observation
        self._received: dict[CSIData, CSIData] = {}

    def read(self, clean: CSIData) -> CSIData:
        """What an encoder reads of these samples."""
        if clean not in self._received:
            data, seed, draws = clean, self.benchmark.seed, self.benchmark.draws_of(clean)
            if self.snr_db is not None and (draws[1] or not self.benchmark.config.clean_heads):
                data = Noisy(data, self.snr_db, seed, "noise", *draws)
            if self.observation:
                data = self.observation.of(data, seed, *draws)
            self._received[clean] = data
        return self._received[clean]

    def attach(self, examples: Examples) -> Examples:
        """The examples, which then know how their inputs are received."""
        clean = examples.inputs
        received = Received(clean, self.read(clean), self.snr_db, self.observation)
        return replace(examples, received=received)

    def for_rules(self, examples: Examples) -> Examples:
        """The examples with CSI of the full shape: as it was received, or its estimate."""
        inputs = self.read(examples.inputs)
        if self.observation:
            inputs = self.observation.estimates(inputs, examples.inputs)
        return replace(self.attach(examples), inputs=inputs)


class Measured(NamedTuple):
    """What one head or one rule has achieved.

    Attributes:
        scores: a row for each test set and metric.
        route: its beams along one test route. Empty unless the task has one.
    """

    scores: pd.DataFrame
    route: pd.DataFrame


class Benchmark:
    """The protocol of the paper's section V-B: tasks on fixed splits, with labels computed once.

    Args:
        splits: the samples from which heads learn, and those on which they are scored.
        config: the tasks, the label fractions and the noise.
        seed: draws the examples, the labelled subsets, the noise and the heads.
    """

    def __init__(self, splits: Splits, config: EvalConfig, seed: int) -> None:
        self.splits, self.config, self.seed = splits, config, seed
        self.device = pick_device(config.device)
        self.test_sets = splits.test if config.split == "test" else (splits.validation,)
        if not len(self.test_sets[0]):
            raise BRCLError("There are no validation samples. Raise data.validation_fraction.")
        self.tasks = chosen_tasks(config, splits, self.test_sets)
        self._examples: dict[str, tuple[Examples, dict[str, Examples]]] = {}
        self._receivers: dict[tuple[float | None, Observation | None], Receiver] = {}
        self._routes: dict[str, Route | None] = {}

    def examples(self, task: Task) -> tuple[Examples, dict[str, Examples]]:
        """The training examples, and the examples of each test set by its name.

        They are made on first use, and their labels always come from the whole, clean CSI.
        """
        if task.name not in self._examples:
            logger.info("Labelling %s", task.name)
            draw = partial(stream, self.seed, task.name)
            train = task.training_examples(self.splits.train, draw("train"), self.device)
            total, tests = sum(map(len, self.test_sets)), {}
            for data in progress(self.test_sets, "labelling test sets"):
                share, generator = len(data) / total, draw("test", data.name)
                tests[data.name] = task.test_examples(data, share, train, generator, self.device)
            self._examples[task.name] = train, tests
        return self._examples[task.name]

    def labelled(self, task: Task, fraction: float) -> Examples:
        """A share of the training examples, at least one. Smaller shares lie within larger."""
        train = self.examples(task)[0]
        order = torch.randperm(len(train), generator=stream(self.seed, task.name, "labels"))
        return train.take(order[: max(1, round(fraction * len(train)))])

    def draws_of(self, inputs: CSIData) -> tuple[str, str]:
        """The key of the random stream for ``inputs``. Training and test sets never share one."""
        trains = any(inputs is train.inputs for train, _ in self._examples.values())
        return type(inputs).__name__, "" if trains else inputs.name

    @cached_property
    def stats(self) -> GainStats:
        """The gain statistics of the training samples."""
        return self.splits.gain_stats(self.device)

    def untrained(
        self, model: ModelConfig, architecture: str = "cnn", observation: Observation | None = None
    ) -> Encoder:
        """The encoder that pretraining with this seed starts from."""
        train, stats = self.splits.train, self.stats
        with seeded(self.seed, "weights"):
            return new_encoder(train, model, architecture, stats, observation).eval()

    def receiver(self, snr_db: float | None, observation: Observation | None) -> Receiver:
        """What gives every encoder and rule the same input at this SNR."""
        if (key := (snr_db, observation)) not in self._receivers:
            # Without a cycle, the labels are freed as soon as the benchmark is.
            self._receivers[key] = Receiver(weakref.proxy(self), *key)
        return self._receivers[key]

    def route(self, task: Task) -> Route | None:
        """The test route of a task, if it has one."""
        if task.name not in self._routes:
            self._routes[task.name] = task.route(next(iter(self.examples(task)[1].values())))
        return self._routes[task.name]

    def measure(self, entry: Entry, cases: list[Case], receiver: Receiver) -> Iterator[Measured]:
        """Train a head for each case, or else tune the entry's rule, and score it."""
        for task, _ in cases:
            self.examples(task)
        if isinstance(entry.encoder, str):  # a rule has no head, so each fraction repeats its score
            by_task: dict[str, Measured] = {}
            for task, _ in cases:
                if task.name not in by_task:
                    predict = self._tuned(task, entry.encoder, receiver)
                    by_task[task.name] = self._scores(task, predict, receiver)
                yield by_task[task.name]
            return
        # Of a large set, only one task's representations are held at a time.
        is_large = len(self.splits.train) > LARGE
        for _, some in groupby(cases, lambda case: is_large and case[0].name):
            yield from self._measure_heads(entry.encoder, entry.training, list(some), receiver)

    def _measure_heads(
        self, encoder: nn.Module, training: Training, cases: list[Case], receiver: Receiver
    ) -> Iterator[Measured]:
        u = Representations(encoder.to(self.device), self.device, receiver.read)
        labelled = [(task, receiver.attach(self.labelled(task, share))) for task, share in cases]
        if training == "frozen":
            probes = iter(probe_all(u, labelled, self.seed))
        else:
            train = finetune if training == "fine-tuned" else supervise
            each = progress(labelled, training)
            probes = (train(task, u, some, self.config.joint, self.seed) for task, some in each)
        for (task, _), probe in zip(cases, probes, strict=True):
            yield self._scores(task, probe.predict, receiver)

    def _tuned(self, task: Task, rule: str, receiver: Receiver) -> Predict:
        """The rule, tuned on the training examples. It sees the CSI as ``receiver`` gives it."""
        follow = task.tuned(rule, receiver.for_rules(self.examples(task)[0]), self.device)
        return lambda test: follow(receiver.for_rules(test))

    def _scores(self, task: Task, predict: Predict, receiver: Receiver) -> Measured:
        """The scores of ``predict`` on each test set, and on all together."""
        tests = self.examples(task)[1]
        names = progress(tests, f"testing {task.name}")
        outputs = {name: predict(receiver.attach(tests[name])) for name in names}
        labels = {name: test.labels for name, test in tests.items()}
        first = next(iter(tests))
        if len(tests) > 1:
            outputs[POOLED] = torch.cat(list(outputs.values()))
            labels[POOLED] = {
                k: torch.cat([t.labels[k] for t in tests.values()]) for k in labels[first]
            }
        metrics = task.observed_scores if receiver.observation else task.scores
        rows = [
            (name, s.setting, s.metric, float(s.value), task.higher_is_better(s, labels[first]))
            for name in outputs
            for s in metrics(outputs[name], labels[name])
        ]
        columns = ["test_set", "setting", "metric", "value", "higher_is_better"]
        route = self.route(task)
        beams = route.chosen(outputs[first]) if route else pd.DataFrame()
        return Measured(pd.DataFrame(rows, columns=columns), beams)
