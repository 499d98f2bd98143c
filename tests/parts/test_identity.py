"""Two calls that differ in any part never share a finished run, and two that are equal do."""

import shutil
import subprocess
import sys
from dataclasses import replace
from functools import partial
from pathlib import Path

import pytest
import torch

import brcl
from brcl import BRCLError
from brcl._core.csi import Shape
from brcl.augment import Augment
from brcl.experiments import Experiment, reproduce
from brcl.methods import BRCL
from brcl.models.cnn import CNN
from brcl.parts.hashing import source_hash
from brcl.parts.importing import locate
from tests.samples import SMALL_DATA, SMALL_TRAIN

ONE_STEP = replace(SMALL_TRAIN, steps=1)
OWN = {
    "method": "mine.Teacher",
    "model": {"backbone": "mine.MLP"},
    "augment": {"extra": ["mine.PhaseNoise"]},
    "distance": "mine.Chordal",
    "observe": "mine.FirstPorts",
}


def pretrain(**changes):
    return brcl.pretrain("run", **{"data": SMALL_DATA, "train": ONE_STEP} | changes)


def test_any_other_part_or_setting_is_refused(mine):
    class Louder(Augment):
        pass

    pretrain(**OWN)
    written = Path("run/encoder.safetensors").stat().st_mtime_ns
    for change in (
        {"method": "brcl"},
        {"settings": {"queue": 8}},
        {"model": {}},
        {"model": {"backbone": {"_target_": "mine.MLP", "width": 8}}},
        {"augment": {}},
        {"augment": {"extra": ["mine.PhaseNoise"] * 2}},
        {"augment": {"extra": [locate("mine.PhaseNoise")(0.3)]}},
        {"augment": Louder(extra=["mine.PhaseNoise"])},
        {"distance": "shape"},
        {"observe": None},
        {"observe": {"_target_": "mine.FirstPorts", "count": 2}},
    ):
        with pytest.raises(BRCLError, match="other settings"):
            pretrain(**OWN | change)
    pretrain(**OWN | {"distance": locate("mine.Chordal"), "settings": {"queue": 256}})
    assert Path("run/encoder.safetensors").stat().st_mtime_ns == written


def test_an_edit_of_any_part_is_refused_and_one_beside_them_is_not(mine):
    pretrain(**OWN)
    source = mine.read_text()

    def after(old, new):
        assert old in source
        mine.write_text(source.replace(old, new))
        del sys.modules["mine"]
        return pretrain(**OWN)

    for name, old, new in (
        ("MLP", "nn.ReLU()", "nn.GELU()"),
        ("PhaseNoise", "std: float = 0.1", "std: float = 0.2"),
        ("Chordal", ".Vh[:, 0]", ".Vh[:, 1]"),
        ("FirstPorts", ": self.count]", "-self.count :]"),
        ("Teacher", "1 - self.momentum", "self.momentum"),
    ):
        with pytest.raises(BRCLError, match=rf"another mine\.{name}:"):
            after(old, new)
    assert after("class MLP", "# a comment\n\n\ndef unused():\n    pass\n\n\nclass MLP").finished


def test_code_without_a_source_is_known_by_what_python_compiled():
    def hashed(source):
        exec(source, names := {"__name__": "nowhere"})
        return source_hash(names["Part"])

    source = "class Part:\n def f(self):\n  'Words.'\n  return 1"
    assert hashed(source) == hashed(source.replace("Words", "")) != hashed(source.replace("1", "2"))


def test_the_hash_is_the_same_in_another_process(mine):
    program = "import mine; from brcl.parts.hashing import source_hash as h; print(h(mine.Teacher))"
    printed = subprocess.check_output([sys.executable, "-c", program], text=True)
    assert printed.strip() == source_hash(locate("mine.Teacher"))


def test_functions_tensors_and_closures_as_settings(mine):
    class Weighted(BRCL):
        def __init__(self, encoder, stats, weight=None):
            super().__init__(encoder, stats)

    def scale(factor):
        return lambda x: factor * x

    pretrain(method=Weighted, settings={"weight": [scale(2), torch.ones(999), partial(max, 1)]})
    pretrain(method=Weighted, settings={"weight": [scale(2), torch.ones(999), partial(max, 1)]})
    other = torch.ones(999).index_fill(0, torch.tensor(500), 2)
    for weight in (
        [scale(3), torch.ones(999), partial(max, 1)],
        [scale(2), other, partial(max, 1)],
        [scale(2), torch.ones(999), partial(max, 2)],
    ):
        with pytest.raises(BRCLError, match="another out"):
            pretrain(method=Weighted, settings={"weight": weight})


def test_a_crash_can_be_mended_in_its_folder(mine):
    source = mine.read_text()
    mine.write_text(source.replace("return 1 - (", "return 1 / 0 - ("))
    with pytest.raises(ZeroDivisionError):
        pretrain(distance="mine.Chordal")
    mine.write_text(source)
    del sys.modules["mine"]
    recorded = pretrain(distance="mine.Chordal").config["distance"]["_source_"]
    assert recorded == source_hash(locate("mine.Chordal"))


def test_the_settings_of_a_part_are_swept(mine, command):
    small = ["data.max_train=40", "data.system.num_subcarriers=1", "train.steps=1", "out=sweep"]
    own = ["augment.extra=[mine.PhaseNoise]", "augment.extra.0.std=0.3", "model.backbone=mine.MLP"]
    method = "method={_target_:mine.Teacher,queue:8}"
    assert not command("pretrain", "-m", *small, *own, method, "model.backbone.width=4,6").error
    configs = [brcl.runs.folder.open_run(run).config for run in sorted(Path("sweep").iterdir())]
    assert sorted(config["model"]["backbone"]["width"] for config in configs) == [4, 6]
    assert {(c["method"]["queue"], c["augment"]["extra"][0]["std"]) for c in configs} == {(8, 0.3)}


def test_none_an_order_a_usual_backbone_and_first_weights_tell_runs_apart(mine):
    def scale(factor):
        return lambda csi, generator: factor * csi

    def mask(csi, generator, port=0):
        return csi

    def with_backbone(width):
        class Narrow(locate("mine.MLP")):
            def __init__(self, shape, dim):
                super().__init__(shape, dim, width)

        return type("Own", (BRCL,), {"architecture": Narrow})

    pairs = [
        ({"observe": mask}, {"observe": {"_target_": mask, "port": None}}),
        ({"augment": {"extra": [scale(f) for f in factors]}} for factors in ((1, 2), (1, 1))),
        ({"method": with_backbone(width)} for width in (4, 6)),
        ({"model": {"backbone": CNN(Shape(4, 2, 8), 256)}} for _ in range(2)),
    ]
    for first, second in pairs:
        pretrain(**first)
        with pytest.raises(BRCLError, match="another out"):
            pretrain(**second)
        shutil.rmtree("run")


def test_an_experiment_keeps_no_result_of_an_entrant_that_has_changed(mine):
    def study():
        entrants = {"own": {"model": {"backbone": locate("mine.MLP")}}}
        contest = {"entrants": entrants, "evaluation": {"tasks": ["beam"], "controls": []}}
        keys = {"data": SMALL_DATA, "train": ONE_STEP, "evaluation": {"label_fractions": [0.1]}}
        reproduce(Experiment(methods=[], seeds=[0], contests={"a": contest}, **keys), "study")

    study()
    study()
    mine.write_text(mine.read_text().replace("nn.ReLU()", "nn.GELU()"))
    del sys.modules["mine"]
    with pytest.raises(BRCLError, match="a-own-seed0"):
        study()
