"""Self-supervised pretraining of MIMO channel encoders by beam-response contrastive learning."""

from importlib import import_module
from typing import TYPE_CHECKING, Any

from brcl import _moved
from brcl._core.errors import BRCLError
from brcl._core.version import __version__

if TYPE_CHECKING:
    from brcl.comparing import compare
    from brcl.evaluation.evaluate import evaluate
    from brcl.predictors import fit, load_predictor
    from brcl.runs.folder import load_encoder
    from brcl.training.pretraining import pretrain

__all__ = [
    "BRCLError",
    "__version__",
    "compare",
    "evaluate",
    "fit",
    "load_encoder",
    "load_predictor",
    "pretrain",
]

# Imported on first use, so that `import brcl.losses` needs only torch.
_HOMES = {
    "compare": "brcl.comparing",
    "fit": "brcl.predictors",
    "load_predictor": "brcl.predictors",
    "evaluate": "brcl.evaluation.evaluate",
    "load_encoder": "brcl.runs.folder",
    "pretrain": "brcl.training.pretraining",
}


def __getattr__(name: str) -> Any:
    if name in _HOMES:
        return getattr(import_module(_HOMES[name]), name)
    raise AttributeError(f"module 'brcl' has no attribute {name!r}")


def __dir__() -> list[str]:
    return sorted(__all__)


_moved.register()
