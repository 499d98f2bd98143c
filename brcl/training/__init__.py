"""The one pretraining loop, and the run folders that it writes."""

from brcl.training.config import TrainConfig

__all__ = ["TrainConfig"]
