"""Downstream tasks: what is asked of an encoder. ``brcl.evaluation`` does the scoring."""

from importlib import import_module
from typing import TYPE_CHECKING, Any

from brcl.tasks.base import Examples, Score, Task
from brcl.tasks.beam import BeamSelection
from brcl.tasks.estimation import Estimation
from brcl.tasks.future_beam import FutureBeam
from brcl.tasks.line_of_sight import LineOfSight
from brcl.tasks.position import Position
from brcl.tasks.sample_task import SampleTask
from brcl.tasks.user_selection import UserSelection

if TYPE_CHECKING:
    from brcl.evaluation.config import EvalConfig, JointTraining

__all__ = [
    "BeamSelection",
    "Estimation",
    "EvalConfig",
    "Examples",
    "FutureBeam",
    "JointTraining",
    "LineOfSight",
    "Position",
    "SampleTask",
    "Score",
    "Task",
    "UserSelection",
]


def __getattr__(name: str) -> Any:
    """The settings of an evaluation are public under this name too. They import the tasks."""
    if name in ("EvalConfig", "JointTraining"):
        return getattr(import_module("brcl.evaluation.config"), name)
    raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
