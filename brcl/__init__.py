"""Self-supervised pretraining of MIMO channel encoders by beam-response contrastive learning."""

from importlib import import_module
from typing import TYPE_CHECKING, Any

from brcl.errors import BRCLError

if TYPE_CHECKING:
    from brcl.tasks.evaluation import evaluate
    from brcl.training.pretraining import pretrain
    from brcl.training.run import load_encoder

__version__ = "0.1.0"
__all__ = ["BRCLError", "evaluate", "load_encoder", "pretrain"]

# Imported on first use, so that `import brcl.losses` needs only torch.
_HOMES = {
    "evaluate": "brcl.tasks.evaluation",
    "load_encoder": "brcl.training.run",
    "pretrain": "brcl.training.pretraining",
}


def __getattr__(name: str) -> Any:
    if name in _HOMES:
        return getattr(import_module(_HOMES[name]), name)
    raise AttributeError(f"module 'brcl' has no attribute {name!r}")
