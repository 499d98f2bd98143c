"""The one pretraining loop."""

from brcl.training.config import TrainConfig

__all__ = ["TrainConfig"]
