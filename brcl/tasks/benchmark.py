"""The labelled examples of one seed, on which any number of encoders are scored alike."""

import logging
import warnings
from collections.abc import Callable, Iterable, Iterator
from functools import cached_property, partial

import pandas as pd
import torch
from torch import Tensor, nn
from tqdm import tqdm

from brcl._core.devices import pick_device
from brcl._core.errors import BRCLError
from brcl._core.seeding import seeded, stream
from brcl.data import Splits
from brcl.data.channel.mobility import require_paths
from brcl.descriptors import GainStats
from brcl.models import Encoder, ModelConfig
from brcl.models.encoder import new_encoder
from brcl.models.transformer import PatchTransformer
from brcl.tasks.base import Examples, Task
from brcl.tasks.config import EvalConfig
from brcl.tasks.predictor import Features, Predictor, finetune, probe_all, supervise
from brcl.tasks.results import FINE_TUNED, FROZEN, POOLED, as_table

logger = logging.getLogger(__name__)

Fit = Callable[[Task, Features, Examples], Predictor]


class Benchmark:
    """Tasks on fixed splits. Labels are computed once, on first use."""

    def __init__(self, splits: Splits, config: EvalConfig, seed: int) -> None:
        self.splits, self.config, self.seed = splits, config, seed
        self.device = pick_device(config.device)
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

    def _rows(
        self,
        who: tuple[str, ...],
        task: Task,
        fraction: float,
        predict: Callable[[Examples], Tensor],
    ) -> Iterator[tuple]:
        tests = self.examples(task)[1]
        outputs = {name: (predict(test), test.labels) for name, test in tests.items()}
        if len(outputs) > 1:
            parts, labels = zip(*outputs.values(), strict=True)
            joined = {name: torch.cat([each[name] for each in labels]) for name in labels[0]}
            outputs[POOLED] = torch.cat(parts), joined
        for name, (output, known) in outputs.items():
            for score in task.scores(output, known):
                yield *who, name, task.name, self.seed, fraction, *score

    def _score(
        self,
        encoder: nn.Module,
        who: tuple[str, ...],
        fit: Fit | None,
        tasks: list[Task] | None = None,
    ) -> pd.DataFrame:
        features, tasks = Features(encoder.to(self.device), self.device), tasks or self.tasks
        rows: list[tuple] = []
        for task in tasks:
            self.examples(task)  # a task that cannot run is refused before any other is scored
        cases = [(task, share) for task in tasks for share in self.config.label_fractions]
        logger.info("Scoring %s", " ".join(filter(None, who)))
        labelled = [(task, self.labelled(task, share)) for task, share in cases]
        predictors: Iterable[Predictor]
        if fit is None:
            predictors = probe_all(features, labelled, self.seed)
        else:
            each = tqdm(labelled, who[0], leave=False, disable=None)
            predictors = (fit(task, features, examples) for task, examples in each)
        for (task, fraction), predictor in zip(cases, predictors, strict=True):
            rows.extend(self._rows(who, task, fraction, predictor.predict))
        return as_table(rows)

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

    def control(
        self, name: str, model: ModelConfig, architecture: str = "cnn", variant: str = ""
    ) -> pd.DataFrame:
        """The results of a control. A rule needs no labels, so all fractions repeat its value."""
        if name == "untrained":
            encoder = self.untrained(model, architecture)
            if isinstance(encoder.backbone, PatchTransformer) and not self.config.finetune:
                encoder.backbone.skip_idle_layers()
            return self.score(encoder, name, variant)
        if name == "supervised":
            fit = partial(supervise, joint=self.config.joint, seed=self.seed)
            return self._score(
                self.untrained(model, architecture), (name, variant, FINE_TUNED), fit
            )
        return as_table(
            row
            for task in self.tasks
            if task.rule == name
            for share in self.config.label_fractions
            for row in self._rows((name, variant, FROZEN), task, share, lambda e: e.labels[name])
        )
