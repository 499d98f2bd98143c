"""The labelled examples of one seed, on which any number of encoders are scored alike."""

import copy
import logging
import warnings
from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import replace
from functools import cached_property, partial
from itertools import product

import pandas as pd
import torch
from torch import nn
from tqdm import tqdm

from brcl._core.devices import pick_device
from brcl._core.errors import BRCLError
from brcl._core.seeding import seeded, stream
from brcl.data import CSIData, Splits
from brcl.data.channel.mobility import require_paths
from brcl.data.channel.noise import Noisy
from brcl.descriptors import GainStats
from brcl.models import Encoder, ModelConfig
from brcl.models.encoder import ANY_ARRAY, new_encoder
from brcl.models.features import Formula
from brcl.models.transformer import PatchTransformer
from brcl.tasks.angular import BeamSpectrum
from brcl.tasks.base import Examples, Predict, Task
from brcl.tasks.config import EvalConfig
from brcl.tasks.future_beam import FutureBeam
from brcl.tasks.probes import Features, Probe, angles_for, finetune, probe_all, supervise
from brcl.tasks.results import FINE_TUNED, FROZEN, POOLED, as_table, merge
from brcl.tasks.route import Route

logger = logging.getLogger(__name__)

Fit = Callable[[Task, Features, Examples], Probe]


class Benchmark:
    """Tasks on fixed splits. Labels are computed once, on first use."""

    def __init__(self, splits: Splits, config: EvalConfig, seed: int) -> None:
        self.splits, self.config, self.seed = splits, config, seed
        self.device = pick_device(config.device)
        self.levels = tuple(dict.fromkeys(config.snr_db or [None]))
        self.test_sets = splits.test if config.split == "test" else (splits.validation,)
        if not len(self.test_sets[0]):
            raise BRCLError("There are no validation samples. Raise data.validation_fraction.")
        names = dict.fromkeys(config.tasks or ("beam", "user_selection", "future_beam"))
        if "future_beam" in names:
            try:
                for data in (splits.train, *self.test_sets):
                    require_paths(data)
            except BRCLError as error:
                if config.tasks:
                    raise
                warnings.warn(f"Skipped: {error}", stacklevel=2)
                del names["future_beam"]
        self.tasks: list[Task] = [getattr(config, name) for name in names]
        self._examples: dict[str, tuple[Examples, dict[str, Examples]]] = {}
        self._route: Route | None = None

    def examples(self, task: Task) -> tuple[Examples, dict[str, Examples]]:
        """The training examples, and the examples of each test set."""
        if task.name not in self._examples:
            logger.info("Labelling %s", task.name)
            draw = partial(stream, self.seed, task.name)
            train = task.training_examples(self.splits.train, draw("train"), self.device)
            total = sum(map(len, self.test_sets))
            self._examples[task.name] = (
                train,
                {
                    data.name: task.test_examples(
                        data, len(data) / total, train, draw("test", data.name), self.device
                    )
                    for data in self.test_sets
                },
            )
        return self._examples[task.name]

    def labelled(self, task: Task, fraction: float) -> Examples:
        """A share of the training examples, at least one. Smaller shares lie within larger."""
        train = self.examples(task)[0]
        order = torch.randperm(len(train), generator=stream(self.seed, task.name, "labels"))
        return train.take(order[: max(1, round(fraction * len(train)))])

    def in_noise(self, levels: Sequence[float]) -> "Benchmark":
        """Beam selection alone at these SNRs, with the labels that are known already."""
        noisy = copy.copy(self)
        noisy.tasks, noisy.levels = [self.config.beam], tuple(levels)
        return noisy

    def _noisy(self, snr_db: float | None) -> Callable[[Examples], Examples]:
        """Gives examples whose inputs have noise. That of a sample is the same for everyone."""
        sources: dict[CSIData, CSIData] = {}

        def convert(examples: Examples) -> Examples:
            data = examples.inputs
            if snr_db is not None and data not in sources:
                trains = any(data is train.inputs for train, _ in self._examples.values())
                key = self.seed, "noise", type(data).__name__, "" if trains else data.name
                sources[data] = Noisy(data, snr_db, *key)
            return replace(examples, inputs=sources.get(data, data))

        return convert

    def _rows(
        self,
        who: tuple[str, ...],
        task: Task,
        fractions: Sequence[float],
        snr_db: float | None,
        predict: Predict,
        noisy: Callable[[Examples], Examples],
    ) -> list[tuple]:
        """The scores of ``predict`` on each test set, repeated for each of the fractions."""
        tests = self.examples(task)[1]
        outputs = {name: (predict(noisy(test)), test.labels) for name, test in tests.items()}
        moves = isinstance(task, FutureBeam) and task.motion == "geometric"
        if moves and max(self.config.label_fractions) in fractions:
            first = next(iter(tests))
            self._route = self._route or Route(self.config.future_beam, tests[first])
            self._route.add(who[0], snr_db, outputs[first][0])
        if len(outputs) > 1:
            parts, labels = zip(*outputs.values(), strict=True)
            joined = {name: torch.cat([each[name] for each in labels]) for name in labels[0]}
            outputs[POOLED] = torch.cat(parts), joined
        scores = [(name, score) for name, pair in outputs.items() for score in task.scores(*pair)]
        return [
            (*who, name, task.name, self.seed, fraction, *score, snr_db)
            for fraction in fractions
            for name, score in scores
        ]

    def route(self) -> pd.DataFrame:
        """One test route, with the beams of all that were scored. Empty unless paths move."""
        return self._route.table() if self._route else pd.DataFrame()

    def _score_at(
        self,
        snr_db: float | None,
        encoder: nn.Module,
        who: tuple[str, ...],
        fit: Fit | None,
        tasks: list[Task],
    ) -> Iterator[tuple]:
        logger.info(
            "Scoring %s%s",
            " ".join(filter(None, who)),
            "" if snr_db is None else f" at {snr_db:g} dB",
        )
        features, noisy = Features(encoder.to(self.device), self.device), self._noisy(snr_db)
        cases = [(task, share) for task in tasks for share in self.config.label_fractions]
        labelled = [(task, noisy(self.labelled(task, share))) for task, share in cases]
        probes: Iterable[Probe]
        if fit is None:
            probes = probe_all(features, labelled, self.seed)
        else:
            each = tqdm(labelled, who[0], leave=False, disable=None)
            probes = (fit(task, features, examples) for task, examples in each)
        for (task, fraction), fitted in zip(cases, probes, strict=True):
            yield from self._rows(who, task, [fraction], snr_db, fitted.predict, noisy)

    def _score(
        self,
        encoder: nn.Module,
        who: tuple[str, ...],
        fit: Fit | None,
        tasks: list[Task] | None = None,
    ) -> pd.DataFrame:
        tasks = self.tasks if tasks is None else tasks
        for task in tasks:  # a task that cannot run is refused before any other is scored
            angles_for(task, encoder)
        for task in tasks:
            self.examples(task)
        levels = self.levels if tasks else ()
        return as_table(
            row for snr in levels for row in self._score_at(snr, encoder, who, fit, tasks)
        )

    def score(
        self, encoder: nn.Module, name: str, variant: str = "", tasks: list[Task] | None = None
    ) -> pd.DataFrame:
        """The results of an encoder, frozen or fine-tuned as the config says."""
        if self.config.finetune:
            fit = partial(finetune, joint=self.config.joint, seed=self.seed)
            return self._score(encoder, (name, variant, FINE_TUNED), fit, tasks)
        return self._score(encoder, (name, variant, FROZEN), None, tasks)

    @cached_property
    def stats(self) -> GainStats:
        """The gain statistics of the training samples."""
        return self.splits.gain_stats(self.device)

    def untrained(self, model: ModelConfig, architecture: str = "cnn") -> Encoder:
        """The encoder that pretraining with this seed starts from."""
        with seeded(self.seed, "weights"):
            return new_encoder(self.splits.train, model, architecture, self.stats).eval()

    def _tasks_for(self, control: str, encoder: Encoder) -> list[Task]:
        """The tasks whose heads can read a control's network."""
        tasks = [task for task in self.tasks if encoder.num_angles or not task.angular]
        if left_out := [task.name for task in self.tasks if task not in tasks]:
            warnings.warn(
                f"The control {control} is left out of {' and '.join(left_out)}: an angular head "
                f"cannot read its {encoder.architecture}. It can read untrained_any_array.",
                stacklevel=3,
            )
        return tasks

    def control(
        self, name: str, model: ModelConfig, architecture: str = "cnn", variant: str = ""
    ) -> pd.DataFrame:
        """The results of a control. A rule has no head, so all fractions repeat its value."""
        who, data = (name, variant, FROZEN), self.splits.train
        if name == "supervised":
            fit = partial(supervise, joint=self.config.joint, seed=self.seed)
            encoder = self.untrained(model, architecture)
            tasks = self._tasks_for(name, encoder)
            return self._score(encoder, (name, variant, FINE_TUNED), fit, tasks)
        if name == "beam_powers":
            linear = [task for task in self.tasks if task.name == "beam" and not task.angular]
            angular = [task for task in self.tasks if task.angular]
            return merge(
                self._score(Formula(name, data.shape, data.tx_rows), who, None, linear),
                self._score(BeamSpectrum(data.shape.num_tx), who, None, angular),
            )
        if name.startswith("untrained"):
            if other := name.removeprefix("untrained").lstrip("_"):
                model, architecture = replace(model, any_array=other == ANY_ARRAY), other
            encoder = self.untrained(model, architecture)
            if isinstance(encoder.backbone, PatchTransformer) and not self.config.finetune:
                encoder.backbone.skip_idle_layers()
            return self.score(encoder, name, variant, self._tasks_for(name, encoder))
        rows = []
        for task, snr_db in product((t for t in self.tasks if name in t.rules), self.levels):
            noisy = self._noisy(snr_db)
            rule = task.tuned(name, noisy(self.examples(task)[0]), self.device)
            rows += self._rows(who, task, self.config.label_fractions, snr_db, rule, noisy)
        return as_table(rows)
