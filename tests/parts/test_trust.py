"""A file never makes the library import code."""

import json
import sys
from pathlib import Path

import pytest
import safetensors.torch
import torch
from torch import nn

import brcl
from brcl import BRCLError
from brcl.experiments import collect
from brcl.models import ModelConfig
from brcl.runs.folder import open_run
from tests.samples import SMALL_DATA, SMALL_OVERRIDES, SMALL_TRAIN, random_csi, same_weights

CSI = random_csi(3, 4, 2, 8)


def pretrain(out="run", **changes):
    return brcl.pretrain(out, **{"data": SMALL_DATA, "train": SMALL_TRAIN} | changes)


@pytest.fixture
def run(mine):
    """A run with an own backbone, in a process that has not imported it."""
    encoder = pretrain(model={"backbone": "mine.MLP"}).encoder()
    del sys.modules["mine"]
    return encoder


def rewrite(path, backbone):
    with safetensors.safe_open(path, "pt") as file:
        description = json.loads(file.metadata()["brcl"])
    description["config"]["backbone"] = backbone
    tensors = safetensors.torch.load(Path(path).read_bytes())
    safetensors.torch.save_file(tensors, path, {"brcl": json.dumps(description)})


def test_without_trust_every_door_refuses_and_imports_nothing(run, command):
    for door in (brcl.load_encoder, brcl.evaluate, lambda old: pretrain("next", init=old)):
        with pytest.raises(BRCLError, match=r"mine\.MLP.*trust=mine"):
            door("run")
    for line in (
        "evaluate run=run",
        "linear_probe run=run",
        "embed run=run source=bundled/site",
        "export run=run out=run.pt2",
        "pretrain init=run",
    ):
        assert "trust=mine" in command(*line.split()).error, line
    assert open_run("run").config["model"]["backbone"]["_target_"] == "mine.MLP"
    assert "mine" not in sys.modules


def test_trust_is_a_module_or_a_class_or_a_part_of_the_same_call(run, command):
    assert same_weights(brcl.load_encoder("run", trust="mine"), run)
    backbone = sys.modules.pop("mine").MLP
    assert same_weights(brcl.load_encoder("run", trust=[backbone]), run)
    assert "mine" not in sys.modules
    with pytest.raises(BRCLError, match="trust=mine"):
        brcl.load_encoder("run", trust="min")
    assert not command("evaluate", "run=run", "tasks=[mine.Rank]", "label_fractions=[1]").error
    assert (
        pretrain("next", init="run", distance="mine.Chordal").encoder().architecture == "mine.MLP"
    )


@pytest.mark.parametrize(
    "backbone",
    [
        {"_target_": "mine.copy.deepcopy"},
        {"_target_": "mine.Encoder"},
        {"_target_": "brcl.models.pretraining_heads.CsiNetDecoder"},
        {"_target_": "cnn", "inner": [{"_target_": "other.Thing"}]},
        "other.Thing",
    ],
)
def test_a_trusted_module_opens_no_door_to_other_code(run, backbone):
    Path("other.py").write_text("raise SystemExit('it was imported')")
    rewrite("run/encoder.safetensors", backbone)
    with pytest.raises(BRCLError, match="trust"):
        brcl.load_encoder("run", trust="mine")


def test_code_that_has_changed_is_warned_of(run, mine):
    mine.write_text(mine.read_text().replace("nn.ReLU()", "nn.Tanh()"))
    with pytest.warns(UserWarning, match=r"mine\.MLP has changed"):
        assert not torch.equal(brcl.load_encoder("run", trust="mine")(CSI), run(CSI))


def test_a_run_whose_encoder_needs_no_own_code_opens_without_it(mine):
    pretrain(method="mine.Teacher", distance="mine.Chordal", augment={"extra": "mine.PhaseNoise"})
    del sys.modules["mine"]
    assert brcl.load_encoder("run")(CSI).shape == (3, 256)
    assert "mine" not in sys.modules


def test_collecting_an_experiment_imports_nothing(mine, command):
    keys = ["methods=[mine.Teacher]", "model.backbone=mine.MLP", "model.backbone.width=8"]
    keys += ["seeds=[0]", "ablation_values=[]", "train.steps=2", "evaluation.tasks=[mine.Rank]"]
    keys += ["evaluation.controls=[constant]", "beam_snr_db=[]", *SMALL_OVERRIDES]
    line = ["reproduce", "experiment=smoke", "out=study", *(f"experiment.{key}" for key in keys)]
    assert not command(*line, "only=teacher").error
    del sys.modules["mine"]
    collect(Path("study"))
    assert Path("study/figures/rank.png").is_file()
    assert "mine" not in sys.modules
    mine.write_text(mine.read_text().replace("1 - self.momentum", "0.5"))
    assert "teacher-seed0" in command(*line).error


def test_an_object_that_its_class_does_not_rebuild_is_never_mistaken(tmp_path):
    class Net(nn.Module):
        def __init__(self, shape, dim, slope=0.0):
            super().__init__()
            self.layers = nn.Sequential(nn.LazyLinear(dim), nn.LeakyReLU(slope))

        def forward(self, image, gain):
            return self.layers(image.flatten(1))

    net = Net((4, 2, 8), 256, slope=0.5)
    trained = pretrain(tmp_path, model=ModelConfig(backbone=net)).encoder()
    with pytest.raises(BRCLError, match="pass it in trust"):
        brcl.load_encoder(tmp_path, trust=Net)
    assert torch.equal(brcl.load_encoder(tmp_path, trust=net)(CSI), trained(CSI))
