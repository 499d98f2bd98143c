"""What is scored: a run's encoder, any other module, a control or a rule, all in one form."""

from collections.abc import Collection
from dataclasses import dataclass, field
from functools import partial
from typing import Any

from torch import nn

from brcl._core.errors import warn
from brcl._core.seeding import seeded
from brcl.data import CSIData
from brcl.data.observations.observation import Observation
from brcl.evaluation.benchmark import Benchmark
from brcl.evaluation.config import chosen_controls, is_rule
from brcl.evaluation.controls import CONTROLS, Context, Entry, Training, entries_of
from brcl.models import Encoder, ModelConfig
from brcl.parts import PartSpec
from brcl.parts.part import split_name
from brcl.tasks.base import Task


@dataclass(frozen=True)
class Contender:
    """One line of a figure, for one seed.

    Attributes:
        name: the ``method`` column of its rows. It is only a label, and no part of its identity.
        entries: its encoders or its rule, each with the tasks on which it is scored.
        observation: what it reads of the CSI. None is all of it.
        record: for a control, what was named, with its settings.
    """

    name: str
    entries: list[Entry]
    observation: Observation | None = None
    record: Any = None

    def inputs(self, data: CSIData) -> CSIData:
        """What it reads of ``data`` in an analysis."""
        return self.observation.of(data, "analysis") if self.observation else data


@dataclass(frozen=True)
class Beside:
    """The encoder that controls stand beside: they take its network, and read what it reads."""

    model: ModelConfig = field(default_factory=ModelConfig)
    architecture: str = "cnn"
    observation: Observation | None = None

    @classmethod
    def of(cls, encoder: nn.Module, observation: Observation | None = None) -> "Beside":
        """Beside a module that is no ``Encoder``, the network is the paper's CNN."""
        if not isinstance(encoder, Encoder):
            return cls(observation=observation)
        return cls(encoder.config, encoder.architecture, encoder.observation or observation)


def _training(benchmark: Benchmark) -> Training:
    return "fine-tuned" if benchmark.config.finetune else "frozen"


def of_encoder(
    benchmark: Benchmark,
    encoder: nn.Module,
    name: str,
    observation: Observation | None = None,
    tasks: list[Task] | None = None,
) -> Contender:
    """An encoder, frozen or fine-tuned as the config says, by default on all tasks."""
    entry = Entry(encoder, tasks or benchmark.tasks, _training(benchmark))
    return Contender(name, [entry], Beside.of(encoder, observation).observation)


def named_controls(
    benchmark: Benchmark, observed: bool, taken: Collection[str] = ()
) -> dict[str, PartSpec]:
    """The controls that the config calls for, by name. None gets a name that is ``taken``."""
    controls = {}
    for spec in chosen_controls(benchmark.config, benchmark.tasks, observed):
        name = split_name(spec)[0]
        controls[f"{name} (control)" if name in taken else name] = spec
    return controls


def _of_rule(rule: str, name: str, tasks: list[Task], observation: Observation | None) -> Contender:
    tasks = [task for task in tasks if rule in task.rules]
    if tasks and observation and not observation.has_estimate:
        warn(
            f"The rule {rule} is left out: it needs the whole CSI, and "
            f"observe={observation.part.name} has no estimate(observed) of that."
        )
        tasks = []
    return Contender(name, [Entry(rule, tasks)], observation, rule)


def of_control(
    benchmark: Benchmark,
    spec: PartSpec,
    beside: Beside | None = None,
    name: str | None = None,
    tasks: list[Task] | None = None,
) -> Contender:
    """A control or a rule, by default on all tasks to which it applies."""
    beside, tasks = beside or Beside(), tasks or benchmark.tasks
    (usual_name, spec), observation = split_name(spec), beside.observation
    if is_rule(spec):
        return _of_rule(spec, name or usual_name, tasks, observation)
    inputs: CSIData = benchmark.splits.train
    if observation:
        inputs = observation.of(inputs, benchmark.seed)
    context = Context(
        tasks,
        inputs,
        beside.model,
        beside.architecture,
        partial(benchmark.untrained, observation=observation),
        _training(benchmark),
        in_beams=observation is not None and observation.in_beams,
    )
    part = CONTROLS.resolve(spec)
    with seeded(benchmark.seed, "control", usual_name):
        entries = entries_of(part, context)
    for entry in entries:
        if isinstance(entry.encoder, Encoder):  # it reads what it was trained on
            observation = entry.encoder.observation or observation
    return Contender(name or usual_name, entries, observation, part.record())
