"""Settings of an evaluation, and the tasks and controls that they come to on some data."""

import math
from collections.abc import Sequence
from typing import Annotated, Any, Literal

from pydantic import BeforeValidator, Field

from brcl._core.errors import BRCLError, warn
from brcl._core.settings import Count, Positive, settings
from brcl.augment import Decibels
from brcl.data import CSIData, Splits
from brcl.data.config import Names
from brcl.evaluation.controls import CONTROLS
from brcl.labels import Kind
from brcl.parts import PartList, PartSpec, Slot, trust_in
from brcl.parts.part import split_name
from brcl.tasks.base import Task
from brcl.tasks.beam import BeamSelection
from brcl.tasks.estimation import Estimation
from brcl.tasks.file_labels import FileLabels
from brcl.tasks.future_beam import FutureBeam
from brcl.tasks.line_of_sight import LineOfSight
from brcl.tasks.position import Position
from brcl.tasks.sample_task import SampleTask
from brcl.tasks.user_selection import UserSelection

_BUILT_IN = BeamSelection, UserSelection, FutureBeam, Position, LineOfSight, Estimation
TASKS = Slot("tasks", {task.name: task for task in _BUILT_IN})
PAPER_TASKS = ("beam", "user_selection", "future_beam")
_DEFAULT_CONTROLS = ("untrained", "hold_last", "overlap")

Fraction = Annotated[float, Field(gt=0, le=1)]

_Level = Annotated[
    Decibels | None, BeforeValidator(lambda v: None if v in (math.inf, "clean") else v)
]
_OneOrMany = BeforeValidator(lambda v: [v] if isinstance(v, str | float | int) else v)


@settings
class JointTraining:
    """Training an encoder on the labels: fine-tuning, and the ``supervised`` control.

    Attributes:
        max_steps: the most steps of joint training, for each task and label fraction.
        batch_size: CSI samples in a step; a set or a history counts once for each member.
        finetune_learning_rate: the peak learning rate of a pretrained encoder.
        learning_rate: the peak learning rate of the head, and of an untrained encoder.
    """

    max_steps: Count = 400
    batch_size: Count = 256
    finetune_learning_rate: Positive = 1e-4
    learning_rate: Positive = 2e-3


@settings
class EvalConfig:
    """What is measured, and how.

    Attributes:
        tasks: the tasks to score: ``beam``, ``user_selection``, ``future_beam``, ``position``,
            ``line_of_sight``, ``estimation``, or your own, such as ``mine.Rank``. None is those of
            the first three, the paper's, that the data allows; or with ``labels``, no other.
        label_fractions: shares of the training examples that are labelled. A smaller set of
            labels lies within each larger one.
        controls: the baselines that are scored beside the encoder, each on the tasks where it
            applies: ``untrained``, ``supervised``, a task's rule such as ``sweep``, a formula such
            as ``gram``, or your own module. The default gains those that the tasks call for.
        finetune: train a copy of the encoder along with the head.
        split: where scores are taken. ``validation`` is samples of the training sources that no
            head has seen, for choosing settings.
        device: such as ``cpu`` or ``cuda:1``. ``auto`` takes a CUDA device if there is one.
        beam: the settings of beam selection.
        user_selection: the settings of multi-user MIMO user selection.
        future_beam: the settings of future beam selection.
        joint: how an encoder is trained on the labels, for ``finetune`` and ``supervised``.
        snr_db: encoders and controls read CSI with noise at each of these ratios to the mean
            power of a sample's entries; None is clean. Labels and scores stay clean.
        clean_heads: under ``snr_db``, heads and rules learn from clean CSI, and only the test
            is noisy.
        estimation: the settings of channel estimation.
        labels: your own labels of the one source, in any form that ``fit`` reads, such as a CSV
            file. They make the task ``labels``.
        labels_key: the columns or arrays that hold those labels. None takes all.
        groups: what must stay on one side of the split, such as the day, as for ``fit``.
        groups_key: the columns or arrays that hold the groups.
        kind: what the labels are. Angles are in degrees. None follows from their type.
    """

    tasks: Annotated[PartList, Field(min_length=1)] | None = None
    label_fractions: Annotated[tuple[Fraction, ...], Field(min_length=1), _OneOrMany] = (
        0.01,
        0.05,
        0.1,
        0.2,
        1.0,
    )
    controls: PartList = _DEFAULT_CONTROLS
    finetune: bool = False
    split: Literal["test", "validation"] = "test"
    device: str = "auto"
    beam: BeamSelection = BeamSelection()
    user_selection: UserSelection = UserSelection()
    future_beam: FutureBeam = FutureBeam()
    joint: JointTraining = JointTraining()
    snr_db: Annotated[tuple[_Level, ...], Field(min_length=1), _OneOrMany] | None = None
    clean_heads: bool = False
    estimation: Estimation = Estimation()
    labels: PartSpec = None
    labels_key: Names = None
    groups: PartSpec = None
    groups_key: Names = None
    kind: Kind | None = None

    def __post_init__(self) -> None:
        names = [task for task in self.tasks or () if isinstance(task, str) and "." not in task]
        for name in names:
            TASKS.resolve(name)
        if len(names) == len(self.tasks or ()):  # else a task that is not imported yet has rules
            tasks = self.beam, self.user_selection, self.future_beam
            require_known_controls(self.controls, [rule for task in tasks for rule in task.rules])

    @property
    def has_default_controls(self) -> bool:
        """Whether ``controls`` are the default ones, in any order."""
        names = {control if isinstance(control, str) else None for control in self.controls}
        return names == set(_DEFAULT_CONTROLS)

    @property
    def rivals(self) -> tuple[str, ...]:
        """The controls that the paper's tasks call for under these settings, beyond the default."""
        tasks, noisy = (self.beam, self.user_selection, self.future_beam), bool(self.snr_db)
        return tuple(dict.fromkeys(name for task in tasks for name in task.baselines(noisy)))

    @property
    def all_controls(self) -> tuple[PartSpec, ...]:
        """``controls``, and the :attr:`rivals` too unless other controls were chosen.

        It knows only the paper's tasks. ``evaluate`` uses ``chosen_controls`` for any tasks.
        """
        return self.controls + (self.rivals if self.has_default_controls else ())


def require_known_controls(controls: Sequence[PartSpec], rules: Sequence[str]) -> None:
    """Refuse a name that is no built-in control, no built-in rule, and none of ``rules``."""
    built_in = [rule for task in TASKS.built_in.values() for rule in task.rules]
    known = dict.fromkeys([*CONTROLS.built_in, *built_in, *SampleTask.rules, *rules])
    for name in controls:
        if isinstance(name, str) and "." not in name and name not in known:
            raise BRCLError(
                f"{name!r} is not one of the controls. Use any of {', '.join(known)}, or an import "
                "path such as mine.Features."
            )


def _task(spec: PartSpec, config: EvalConfig) -> Task:
    """A built-in task takes its settings from the key of its name, such as ``beam.l2``."""
    part = TASKS.resolve(spec)
    if isinstance(spec, str) and hasattr(config, part.name):
        return getattr(config, part.name)
    if not (isinstance(part.target, type) and issubclass(part.target, Task)):
        raise BRCLError(f"{part.name} is not a task. Subclass brcl.tasks.SampleTask, or Task.")
    if missing := sorted(getattr(part.target, "__abstractmethods__", ())):
        raise BRCLError(f"The task {part.name} must define {', '.join(missing)}.")
    task = part.call()
    if not isinstance(getattr(task, "name", None), str):
        raise BRCLError(
            f'The task {part.name} needs a name for its results, such as name = "rank".'
        )
    return task


def trust_of(config: EvalConfig) -> list[Any]:
    """The code that a config names as its tasks and controls, which may therefore be imported."""
    controls = [split_name(spec)[1] for spec in config.controls if not is_rule(spec)]
    parts = [*map(TASKS.resolve, config.tasks or ()), *map(CONTROLS.resolve, controls)]
    return trust_in([*parts, *config.estimation.own_parts()])


def chosen_tasks(config: EvalConfig, splits: Splits, test_sets: Sequence[CSIData]) -> list[Task]:
    """The tasks that were named, or else those of the paper's three that the data allows."""
    tasks: dict[str, Task] = {}
    if config.labels is not None or config.labels_key:
        labels = splits.config.train[0].path if config.labels is None else config.labels
        how = labels, config.labels_key, config.groups, config.groups_key, config.kind
        tasks[FileLabels.name] = FileLabels.of(splits, config.split == "validation", *how)
    for spec in _once_each(config.tasks or (() if tasks else PAPER_TASKS)):
        task = _task(spec, config)
        if task.name in tasks:
            raise BRCLError(f"Two tasks have the name {task.name}. Give each a name of its own.")
        try:
            task.check(splits.train, test_sets)
        except BRCLError as error:
            if config.tasks:
                raise
            warn(f"Skipped: {error}")
        else:
            tasks[task.name] = task
    return list(tasks.values())


def chosen_controls(config: EvalConfig, tasks: list[Task], observed: bool) -> list[PartSpec]:
    """The controls that were named. The default ones gain the baselines of the tasks."""
    require_known_controls(config.controls, [rule for task in tasks for rule in task.rules])
    controls = list(config.controls)
    if config.has_default_controls:
        noisy = observed or bool(config.snr_db)
        controls += [control for task in tasks for control in task.baselines(noisy)]
    controls = _once_each(controls)
    names = [split_name(spec)[0] for spec in controls]
    if twice := [name for name in names if names.count(name) > 1]:
        raise BRCLError(
            f"Two controls are called {twice[0]}. Give each a name, as in "
            "{_target_: mine.Features, name: wide}."
        )
    return controls


def is_rule(spec: PartSpec) -> bool:
    """Whether a control is a task's rule, which has no head."""
    return isinstance(spec, str) and "." not in spec and spec not in CONTROLS.built_in


def _once_each(specs: Sequence[PartSpec]) -> list[PartSpec]:
    return [spec for i, spec in enumerate(specs) if spec not in specs[:i]]
