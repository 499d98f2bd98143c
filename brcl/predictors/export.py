"""An encoder or a whole predictor as ONNX or ``.pt2``, to run without brcl."""

import copy
import io
import json
import warnings
from collections.abc import Sequence
from importlib.util import find_spec
from pathlib import Path

import torch
from torch import Tensor, nn

from brcl._core.csi import Shape
from brcl._core.errors import BRCLError
from brcl._core.files import atomic
from brcl._core.precision import default_torch_mode
from brcl.charting.features import ENCODER
from brcl.data.select import kept
from brcl.data.system import check_limits
from brcl.models import Encoder
from brcl.predictors.movable import make_movable
from brcl.predictors.predictor import Predictor

_METADATA = "brcl.json"


class _RealInput(nn.Module):
    def __init__(self, model: Encoder | Predictor, places: Sequence[list[int]]) -> None:
        super().__init__()
        self.model, self.places = model, places

    def forward(self, csi: Tensor) -> Tensor:
        for axis, indices in enumerate(self.places, 1):  # what the fit kept
            csi = csi.index_select(axis, torch.tensor(indices, device=csi.device))
        return self.model.from_parts(csi)


@default_torch_mode()  # without gradients, a transformer takes a path that only torch has
def export_model(
    model: Encoder | Predictor, out: str | Path, shape: tuple[int, int, int] | None = None
) -> dict[str, object]:
    """Write ``model`` with its input transform inside, for batches of any size.

    The input ``csi`` is float32 ``(N, subcarriers, rx, tx, 2)``: real and imaginary parts, in the
    unit of the training data. A classifier gives a score for each class, and the highest wins.

    Args:
        model: an encoder or a predictor of brcl. It is left as it was.
        out: a file that ends in ``.onnx`` or ``.pt2``.
        shape: ``(subcarriers, rx, tx)``, for an any-array encoder; by default that of its
            training data.

    Returns:
        What the file's metadata says under ``brcl.json``: the input, the output, any classes,
        and the observation that an encoder reads.
    """
    path = Path(out).expanduser()
    if path.suffix not in (".onnx", ".pt2") or path.is_dir():
        raise BRCLError(f"out={out} must name a file that ends in .onnx or .pt2.")
    if path.suffix == ".onnx" and not (find_spec("onnx") and find_spec("onnxscript")):
        raise BRCLError("ONNX needs the onnx extra: pip install onnx onnxscript onnxruntime")
    metadata: dict[str, object] = {"output": "representation"}
    places: Sequence[list[int]] = ()
    if isinstance(model, Predictor):
        model.require_own_encoder("exported")
        shape, classes = (
            shape or model.origin.source_shape or model.origin.shape,
            model.target.classes,
        )
        metadata = (
            {"output": "scores", "classes": classes}
            if classes
            else {"output": "values", "columns": model.target.columns}
        )
        if model.target.kind == "angle":
            metadata["unit"] = "degrees"
        if model.origin.source_shape == tuple(shape):
            places = kept(model.origin.select, Shape(*shape), model.origin.source_panel)
        else:
            model.check_shape(Shape(*shape))
    elif not isinstance(model, Encoder):
        raise BRCLError(
            f"Only an encoder or a predictor of brcl can be exported, not {type(model).__name__}."
        )
    elif model.observation:  # the file reads what a receiver has measured, and does not observe
        defaults = model.observation.part.defaults("observe")
        metadata["observation"] = model.observation.description() | {"defaults": defaults}
    shape = Shape(*(shape or model.shape))  # type: ignore[misc]
    check_limits(shape, "Export for a smaller shape.")
    metadata["input"] = ["N", *shape, 2]

    with atomic(path) as scratch:
        scratch.touch()  # a path that cannot be written is refused before the work
        scratch.write_bytes(_exported(model, places, shape, metadata, onnx=path.suffix == ".onnx"))
    return metadata


def _exported(
    model: Encoder | Predictor,
    places: Sequence[list[int]],
    shape: Shape,
    metadata: dict[str, object],
    onnx: bool,
) -> bytes:
    """The content of the file. torch's own writer would turn a full disk into a crash."""
    model = copy.deepcopy(model).cpu().requires_grad_()
    if isinstance(model, Predictor):  # what the output does not depend on stays out of the file
        model.familiarity = None
        model.encoder = model.encoder if ENCODER in model.head.blocks else None
    wrapped = _RealInput(model, places).eval()
    for weight in wrapped.parameters():
        weight.data = weight.data.contiguous()  # an archive stores no other order whole
    batch = {"csi": {0: torch.export.Dim("N", min=1, max=2**20)}}
    example = torch.zeros(3, *shape, 2)  # only its shape is traced
    program = torch.export.export(wrapped, (example,), dynamic_shapes=batch, strict=False)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", FutureWarning)  # the exporter's, about its own insides
        if not onnx:
            make_movable(program)
            archive = io.BytesIO()
            torch.export.save(program, archive, extra_files={_METADATA: json.dumps(metadata)})
            return archive.getvalue()
        names = {
            "input_names": ["csi"],
            "output_names": [metadata["output"]],
            "dynamic_shapes": batch,
        }
        converted = torch.onnx.export(program, dynamo=True, verbose=False, **names)  # type: ignore[arg-type]
    assert converted is not None
    converted.model.metadata_props[_METADATA] = json.dumps(metadata)
    return converted.model_proto.SerializeToString()
