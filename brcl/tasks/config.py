"""Settings of an evaluation."""

import math
from typing import Annotated, Literal

from pydantic import BeforeValidator, Field

from brcl._core.settings import Count, Positive, settings
from brcl.augment import Decibels
from brcl.tasks.beam import BeamSelection
from brcl.tasks.future_beam import FutureBeam
from brcl.tasks.user_selection import UserSelection

TaskName = Literal["beam", "user_selection", "future_beam"]
Control = Literal[
    "untrained",
    "supervised",
    "hold_last",
    "overlap",
    "beam_powers",
    "sweep",
    "delay_bin",
    "untrained_transformer",
    "untrained_any_array",
]
NOISE_CONTROLS: tuple[Control, ...] = ("beam_powers", "sweep", "delay_bin")
Fraction = Annotated[float, Field(gt=0, le=1)]

_Level = Annotated[
    Decibels | None, BeforeValidator(lambda v: None if v in (math.inf, "clean") else v)
]
_OneOrMany = BeforeValidator(lambda v: [v] if isinstance(v, str | float | int) else v)


@settings
class JointTraining:
    """Training an encoder on the labels: fine-tuning, and the ``supervised`` control.

    Attributes:
        max_steps: for each task and label fraction.
        batch_size: CSI samples in a step; a set or a history counts once for each member.
        finetune_learning_rate: peak rate of a pretrained encoder.
        learning_rate: peak rate of the head, and of an encoder that starts untrained.
    """

    max_steps: Count = 400
    batch_size: Count = 256
    finetune_learning_rate: Positive = 1e-4
    learning_rate: Positive = 2e-3


@settings
class EvalConfig:
    """What is measured, and how.

    Attributes:
        tasks: None runs every task that the data allows.
        label_fractions: shares of the training examples that are labelled; they are nested.
        controls: what is scored beside the encoder, on the tasks where it applies.
        finetune: train a copy of the encoder along with the head.
        split: ``validation`` scores on links of the training sources, to choose a recipe.
        device: ``auto`` takes a CUDA device if there is one.
        beam, user_selection, future_beam: the settings of each task.
        joint: for ``finetune`` and ``supervised``.
        snr_db: encoders and controls read CSI with noise at each of these ratios to the mean
            power of a sample's entries; None is clean. Labels and scores stay clean.
    """

    tasks: Annotated[tuple[TaskName, ...], Field(min_length=1), _OneOrMany] | None = None
    label_fractions: Annotated[tuple[Fraction, ...], Field(min_length=1), _OneOrMany] = (
        0.01,
        0.05,
        0.1,
        0.2,
        1.0,
    )
    controls: Annotated[tuple[Control, ...], _OneOrMany] = ("untrained", "hold_last", "overlap")
    finetune: bool = False
    split: Literal["test", "validation"] = "test"
    device: str = "auto"
    beam: BeamSelection = BeamSelection()
    user_selection: UserSelection = UserSelection()
    future_beam: FutureBeam = FutureBeam()
    joint: JointTraining = JointTraining()
    snr_db: Annotated[tuple[_Level, ...], Field(min_length=1), _OneOrMany] | None = None
