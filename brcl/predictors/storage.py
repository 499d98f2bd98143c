"""The predictor's file: tensors in safetensors, and a description in JSON. It holds no pickle."""

import json
from pathlib import Path
from typing import Any

import safetensors
import torch
from torch import Tensor, nn

from brcl._core.errors import BRCLError, reading
from brcl._core.files import check_version
from brcl._core.panel import Panel
from brcl._core.tensor_files import read_tensors, write_tensors
from brcl.charting.charts import Chart
from brcl.charting.feature_sets import FeatureSet
from brcl.charting.features import ENCODER, GAIN, Features
from brcl.models import Encoder
from brcl.models.features import Formula
from brcl.parts import Trust
from brcl.predictors.learning.familiarity import Familiarity
from brcl.predictors.learning.head import KernelHead
from brcl.predictors.learning.stack import Member, Stack
from brcl.predictors.origin import Origin

# Version 3 adds encoders that earlier releases cannot build, and origins that they cannot read.
# Version 4 adds the backbone spectrum. A file with none of these stays version 2.
FORMAT_VERSION = 4
PREDICTOR_FILE = "predictor.safetensors"
_METADATA = "brcl_predictor"
_SETS, _STORED_SETS = ".sets.", ".views."  # the format calls feature sets "views"

Description = dict[str, Any]
Tensors = dict[str, Tensor]


def holds_predictor(path: str | Path) -> bool:
    """Whether ``path`` is a predictor's file, or the folder of a fit."""
    path = Path(path).expanduser()
    if not path.is_file():
        return (path / PREDICTOR_FILE).is_file()
    with reading(path, "Name a file that brcl saved."), safetensors.safe_open(path, "pt") as file:
        return _METADATA in (file.metadata() or {})


def _packed(value: Tensor) -> Tensor:
    """A copy to store: in half precision, if it is float32 and that loses nothing."""
    if value.dtype == torch.float32 and torch.equal(value.half().float(), value):
        value = value.half()
    return value.cpu().clone(memory_format=torch.contiguous_format)


def version_for(predictor: nn.Module, origin: Origin) -> int:
    """The lowest version that can hold ``predictor``."""
    encoders = [module for module in predictor.modules() if isinstance(module, Encoder)]
    newest_encoder = max((encoder.format_version for encoder in encoders), default=1)
    later_origin = origin.panel.polarisations > 1 or origin.source_panel or origin.draw
    return max(newest_encoder + 1, 3 if later_origin else 2)


def write_file(path: Path, version: int, description: Description, tensors: Tensors) -> None:
    """Write a predictor's description and tensors, with their checksum."""
    if path.is_dir():
        raise BRCLError(f"{path} is a folder. Name a file, such as {path / PREDICTOR_FILE}.")
    stored = {name.replace(_SETS, _STORED_SETS): _packed(value) for name, value in tensors.items()}
    text = json.dumps({"format_version": version, **description})
    write_tensors(path, stored, {_METADATA: text})


def _from_version_1(description: Description, tensors: Tensors) -> tuple[Description, Tensors]:
    """Version 1 held one head on one encoder. That is a stack of one, which cannot assess."""
    renamed = {}
    for name, value in tensors.items():
        if name.startswith("head."):
            name = "head.heads.0." + name.removeprefix("head.")
        renamed[name] = value
    members = {ENCODER: Member([ENCODER, GAIN])}
    description = description | describe_parts(Features({}, {}, {}), members, None)
    description["encoder"] = description["encoder"] or description["formula"]
    description["gain"] = True
    description["calibration"] = None
    return description, renamed


def read_file(path: Path) -> tuple[Description, Tensors]:
    """The description and the tensors, in the current version."""
    stored, metadata = read_tensors(path)
    description, tensors = json.loads(metadata[_METADATA]), {}
    for name, value in stored.items():
        if value.dtype == torch.float16:
            value = value.float()
        tensors[name.replace(_STORED_SETS, _SETS)] = value
    if description["format_version"] == 1:
        return _from_version_1(description, tensors)
    if description["format_version"] not in (2, 3):
        check_version(description["format_version"], FORMAT_VERSION, path)
    return description, tensors


def describe_encoder(module: nn.Module | None) -> Any:
    """What :func:`encoder_of` needs to build a network or a formula again."""
    if isinstance(module, Formula):
        return [module.name, module.shape, *module.panel.record().values()]
    if isinstance(module, Encoder):
        return module.description()
    return None


def encoder_of(description: Any, trust: Trust, path: Path) -> Encoder | Formula:
    """An encoder to load weights into. Only the code that ``trust`` names is imported."""
    if isinstance(description, list):
        name, shape, *sizes = description  # the rows, and the polarisations if there are two
        return Formula(name, shape, Panel.of(shape[2], *sizes))
    return Encoder.described(description, trust, path)


def describe_parts(
    features: Features, members: dict[str, Member], familiarity: Familiarity | None
) -> Description:
    """What the three functions below need besides the tensors."""
    return {
        "controls": {name: describe_encoder(module) for name, module in features.controls.items()},
        "views": list(features.sets),
        "charts": list(features.charts),
        "chart_gain": [features.gain_mean, features.gain_scale],
        "members": {name: member._asdict() for name, member in members.items()},
        "familiar_views": None if familiarity is None else list(familiarity.sets),
    }


def _of_module(tensors: Tensors, module: str) -> Tensors:
    """The tensors of one module, by their names within it."""
    prefix = f"{module}."
    return {
        name.removeprefix(prefix): value
        for name, value in tensors.items()
        if name.startswith(prefix)
    }


def _feature_sets(tensors: Tensors, owner: str, names: list[str]) -> dict[str, FeatureSet]:
    return {name: FeatureSet(name, **_of_module(tensors, f"{owner}.sets.{name}")) for name in names}


def features_of(description: Description, tensors: Tensors, trust: Trust, path: Path) -> Features:
    """A predictor's features. Networks among the controls have yet to get their weights."""
    controls = {
        name: encoder_of(control, trust, path) for name, control in description["controls"].items()
    }
    sets = _feature_sets(tensors, "features", description["views"])
    charts = {
        name: Chart(**_of_module(tensors, f"features.charts.{name}"))
        for name in description["charts"]
    }
    gain_mean, gain_scale = description["chart_gain"]
    return Features(controls, sets, charts, gain_mean, gain_scale)


def stack_of(description: Description, tensors: Tensors) -> Stack:
    """A predictor's stack."""
    members, heads = {}, {}
    for number, (name, member) in enumerate(description["members"].items()):
        members[name] = Member(**member)
        heads[name] = KernelHead(**_of_module(tensors, f"head.heads.{number}"))
    return Stack(members, heads)


def familiarity_of(description: Description, tensors: Tensors) -> Familiarity | None:
    """What a predictor knows of the samples that it saw. Version 1 knew nothing."""
    if not description["familiar_views"]:
        return None
    sets = _feature_sets(tensors, "familiarity", description["familiar_views"])
    return Familiarity(sets, **_of_module(tensors, "familiarity"))
