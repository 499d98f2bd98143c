"""The predictor that users keep, and its file format."""

import json
import warnings
from collections.abc import Callable, Iterator
from dataclasses import asdict
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import safetensors.torch
import torch
from torch import Tensor, nn

from brcl._core.csi import Shape, as_real, check_csi, usable
from brcl._core.errors import BRCLError, reading
from brcl._core.files import atomic, check_version
from brcl._core.precision import usual_torch
from brcl._core.settings import to_dict
from brcl.data import CSIData, System
from brcl.data.readers.layout import Names
from brcl.data.sources import AnySource
from brcl.data.stores.store import warn_unusable
from brcl.models import Encoder
from brcl.models.embedding import batch_size_of, frozen, represent
from brcl.models.features import Formula, log_gain
from brcl.predictors.labels import Target
from brcl.predictors.learning.head import KernelHead
from brcl.predictors.origin import Origin

FORMAT_VERSION = 1
PREDICTOR_FILE = "predictor.safetensors"
_METADATA = "brcl_predictor"


class WithGain(nn.Module):
    """An encoder's output, and the log gain as its last feature."""

    def __init__(self, encoder: nn.Module) -> None:
        super().__init__()
        self.encoder = encoder

    def forward(self, csi: Tensor) -> Tensor:
        check_csi(csi)
        return torch.cat([represent(self.encoder, csi), log_gain(as_real(csi))[:, None].float()], 1)


class Predictor(nn.Module):
    """From raw CSI to labels. Call it on a tensor or on any source of ``open_csi``.

    Attributes:
        encoder: gives the features. It is a network, or the formula of a control.
        head: maps them and the log gain to the labels.
        target: its ``kind``, ``classes`` and ``columns``.
        report: cross-validated scores, with a row for ``predictor`` and for each control.
        verdict: who wins, and how that was measured.
    """

    def __init__(
        self,
        encoder: nn.Module,
        head: KernelHead,
        target: Target,
        origin: Origin,
        report: pd.DataFrame,
        verdict: str,
    ) -> None:
        super().__init__()
        self.encoder, self.head, self.target, self.origin = encoder, head, target, origin
        self.report, self.verdict = report, verdict

    def _apply(self, fn: Callable[[Tensor], Tensor], recurse: bool = True) -> "Predictor":
        # It moves between devices, but keeps its types: the weights of a head cancel in float64.
        def move(tensor: Tensor) -> Tensor:
            moved = fn(tensor)
            return moved if moved.dtype == tensor.dtype else tensor.to(moved.device)

        return super()._apply(move, recurse)

    def check_shape(self, shape: Shape) -> None:
        """Warn of a shape that an any-array encoder reads, but that the labels did not have."""
        any_array = isinstance(self.encoder, Encoder) and self.encoder.config.any_array
        if any_array and shape != self.origin.shape:
            warnings.warn(
                f"The predictor was fitted on {Shape(*self.origin.shape)}, but this CSI has "
                f"{shape}. Its encoder reads any shape, but its head saw only one. Check the "
                "layout, or fit on this shape.",
                stacklevel=2,
            )

    def from_parts(self, parts: Tensor) -> Tensor:
        """Values, or a score for each class, from ``(N, subcarriers, rx, tx, 2)`` real parts."""
        assert isinstance(self.encoder, Encoder | Formula)
        features = torch.cat([self.encoder.from_parts(parts), log_gain(parts)[:, None]], 1)
        return self._shaped(self.head(features))

    def _shaped(self, outputs: Tensor) -> Tensor:
        if self.target.classes:
            return outputs.float()
        outputs = self.target.values(outputs)
        outputs = outputs[:, 0] if self.target.flat else outputs
        return outputs.float() if self.target.single else outputs

    def _batches(self, data: CSIData) -> Iterator[tuple[Tensor, ...]]:
        device, features = self.head.mean.device, WithGain(self.encoder)
        if isinstance(self.encoder, Encoder):
            self.encoder.check_source(data)
        self.check_shape(data.shape)
        for csi in data.batches(batch_size_of(self.encoder, data, device), device):
            x = features(csi)
            sigmas = (x[:, -1] - self.head.mean[-1]) * self.head.scale[-1] / self.head.width
            yield tuple(value.cpu() for value in (self.head(x), *usable(csi), sigmas))

    def scores(self, csi: AnySource, key: Names = None, layout: Names = None) -> Tensor:
        """The values of a regression, or a score for each class, of which the highest wins.

        A sample that is all zero or not finite gets NaN. The result is on the CPU.
        """
        if isinstance(csi, Tensor | np.ndarray) and not layout and csi.ndim == 4 and not len(csi):
            return self._shaped(torch.empty(0, len(self.head.offset), dtype=torch.float64))
        data = self.origin.open(csi, key, layout)
        with frozen(self):
            outputs, finite, live, sigmas = map(torch.cat, zip(*self._batches(data), strict=True))
        broken, zero = (mask.logical_not().nonzero()[:, 0].tolist() for mask in (finite, live))
        warn_unusable(data.name, broken, zero, "they get no prediction")
        if (finite & live).any() and sigmas[finite & live].abs().median() > 3:
            warnings.warn(
                f"The gains of {data.name} are far from those that the predictor was "
                "fitted on, and "
                "the gain is one of its inputs. Scale this CSI to the same unit.",
                stacklevel=2,
            )
        return self._shaped(outputs.masked_fill(~(finite & live)[:, None], torch.nan))

    def forward(
        self, csi: AnySource, key: Names = None, layout: Names = None
    ) -> Tensor | np.ndarray:
        """``(N,)`` or ``(N, d)`` in the labels' unit; for classes, the labels as they were given.

        Classes come as a tensor if they are numbers, and as a numpy array if they are text. Where
        a sample is unusable, they come as an array of objects with None in its place.
        """
        scores = self.scores(csi, key, layout)
        if not self.target.classes:
            return scores
        labels = np.array(self.target.classes)[scores.argmax(1).numpy()]
        if (missing := scores.isnan().any(1).numpy()).any():
            return np.where(missing, None, labels.astype(object))  # type: ignore[call-overload]
        return labels if labels.dtype.kind == "U" else torch.from_numpy(labels)

    def require_own_encoder(self, purpose: str) -> Encoder | Formula:
        """The encoder, if it is one that brcl can build again."""
        if not isinstance(self.encoder, Encoder | Formula):
            raise BRCLError(
                f"A predictor on your own module {type(self.encoder).__name__} cannot "
                f"be {purpose}, "
                "since a file holds no code. Use an encoder of brcl or a control's name."
            )
        return self.encoder

    def save(self, path: str | Path) -> None:
        """Write one safetensors file that holds all of it, and no pickle."""
        encoder = self.require_own_encoder("saved")
        own = encoder.description() if isinstance(encoder, Encoder) else None
        description = {
            "format_version": FORMAT_VERSION,
            "encoder": own,
            "formula": None
            if isinstance(encoder, Encoder)
            else [encoder.name, encoder.shape, encoder.tx_rows],
            "target": asdict(self.target),
            "origin": vars(self.origin) | {"system": to_dict(self.origin.system)},
            "report": self.report.to_dict("split"),
            "verdict": self.verdict,
        }
        path = Path(path).expanduser()
        if path.is_dir():
            raise BRCLError(f"{path} is a folder. Name a file, such as {path / PREDICTOR_FILE}.")
        tensors = {name: value.cpu().contiguous() for name, value in self.state_dict().items()}
        with atomic(path) as scratch:
            scratch.write_bytes(
                safetensors.torch.save(tensors, {_METADATA: json.dumps(description)})
            )


def holds_predictor(path: str | Path) -> bool:
    """Whether ``path`` is a predictor's file, or the folder of a fit."""
    path = Path(path).expanduser()
    if not path.is_file():
        return (path / PREDICTOR_FILE).is_file()
    with reading(path, "Name a file that brcl saved."), safetensors.safe_open(path, "pt") as file:
        return _METADATA in (file.metadata() or {})


@usual_torch()
def load_predictor(path: str | Path) -> Predictor:
    """The predictor in a file that it saved or in the ``out`` folder of a fit, on the CPU."""
    if not holds_predictor(path):
        raise BRCLError(
            f"{path} is not a predictor. Name the out folder of a fit that has finished, or a file "
            "that Predictor.save wrote. An encoder becomes one through brcl fit."
        )
    path = Path(path).expanduser()
    path = path / PREDICTOR_FILE if path.is_dir() else path
    with reading(path, "Restore it, or fit again."):
        with safetensors.safe_open(path, "pt") as file:
            facts: dict[str, Any] = json.loads(file.metadata()[_METADATA])
        check_version(facts["format_version"], FORMAT_VERSION, path)
        tensors = safetensors.torch.load_file(path)
        encoder = (
            Encoder.described(facts["encoder"]) if facts["encoder"] else Formula(*facts["formula"])
        )
        head = KernelHead(**{k[5:]: v for k, v in tensors.items() if k.startswith("head.")})
        read = facts["origin"]
        origin = Origin(
            Shape(*read["shape"]), System(**read["system"]), read["key"], read["layout"]
        )
        report = pd.DataFrame(**facts["report"]).rename_axis("features")
        predictor = Predictor(
            encoder, head, Target(**facts["target"]), origin, report, facts["verdict"]
        )
        predictor.load_state_dict(tensors, strict=True)
    return predictor.eval()
