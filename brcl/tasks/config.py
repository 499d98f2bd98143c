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
    "extrapolate",
    "denoised_overlap",
    "early_cell",
]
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
        tasks: the tasks to score. None is every task that the data allows.
        label_fractions: shares of the training examples that are labelled. A smaller set of
            labels lies within each larger one.
        controls: the baselines that are scored beside the encoder, each on the tasks where it
            applies. The default gains those that noise, geometric motion or an angular head
            call for.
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

    @property
    def rivals(self) -> tuple[Control, ...]:
        """The controls that an encoder has to beat under these settings, beyond the default."""
        called_for: dict[Control, object] = {
            "beam_powers": self.snr_db or self.beam.angular or self.future_beam.angular,
            "sweep": self.snr_db or self.beam.angular,
            "delay_bin": self.snr_db,
            "early_cell": self.snr_db,
            "denoised_overlap": self.snr_db,
            "extrapolate": self.future_beam.motion == "geometric",
        }
        return tuple(name for name, wanted in called_for.items() if wanted)

    @property
    def all_controls(self) -> tuple[Control, ...]:
        """``controls``, and the :attr:`rivals` too unless other controls were chosen."""
        return self.controls + (self.rivals if self.controls == EvalConfig().controls else ())
