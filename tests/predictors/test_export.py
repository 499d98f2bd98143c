import json

import numpy as np
import pytest
import torch

import brcl
from brcl import BRCLError
from brcl._core.csi import Shape
from brcl._core.seeding import seeded
from brcl.data import Panel
from brcl.data.observations.observation import OBSERVATIONS, Observation
from brcl.descriptors import GainStats
from brcl.models import Encoder
from brcl.models.features import FORMULAS, Formula
from brcl.predictors import export_model
from tests.samples import random_csi

pytestmark = pytest.mark.filterwarnings("ignore:The control")

SHAPE = (5, 2, 12)
CSI = 1e-7 * random_csi(47, *SHAPE)


def network(architecture, tx_rows=1):
    with seeded("export"), torch.no_grad():
        encoder = Encoder(SHAPE, architecture=architecture, tx_rows=tx_rows)
        encoder.transform.fit(GainStats.fit(CSI))
        for weight in encoder.parameters():  # no layer is left at zero
            weight += 0.02 * torch.randn_like(weight)
        encoder(CSI)
    return encoder.eval()


def fitted(encoder, labels):
    return brcl.fit(CSI[7:], labels[7:], encoder=encoder)


GAINS = CSI.flatten(1).norm(dim=1).log()
MODELS = {
    "cnn": lambda: network("cnn", tx_rows=3),
    "transformer": lambda: network("transformer"),
    "spectrum": lambda: network("spectrum", tx_rows=3),
    "regressor": lambda: fitted(network("cnn"), torch.stack([GAINS, CSI[:, 0, 0, 0].angle()], 1)),
    "classifier": lambda: fitted(
        "bundled/any_array", np.where(GAINS.median() < GAINS, "near", "far")
    ),
}


@pytest.mark.parametrize("name", MODELS)
def test_exported_files_match_pytorch_at_any_batch_size(tmp_path, name):
    import onnxruntime

    model = MODELS[name]()
    for suffix in ("onnx", "pt2"):
        export_model(model, tmp_path / f"m.{suffix}", SHAPE)
    session = onnxruntime.InferenceSession(tmp_path / "m.onnx")
    program = torch.export.load(tmp_path / "m.pt2").module()
    for csi in (CSI[:1], CSI[:7]):
        expected = (model(csi) if isinstance(model, Encoder) else model.scores(csi)).detach()
        parts = torch.view_as_real(csi)
        for found in (
            torch.from_numpy(session.run(None, {"csi": parts.numpy()})[0]),
            program(parts),
        ):
            assert found.shape == expected.shape
            assert (found - expected).abs().max() < 1e-4 * expected.abs().max()
    assert (expected[0] - expected[1]).abs().max() > 1e-2 * expected.abs().max()
    facts = json.loads(session.get_modelmeta().custom_metadata_map["brcl.json"])
    assert facts.get("classes") == (["far", "near"] if name == "classifier" else None)


@pytest.mark.parametrize("name", FORMULAS)
def test_each_formula_is_the_same_when_exported(monkeypatch, name):
    formula = Formula(name, SHAPE, Panel.of(SHAPE[2], 3))
    expected = formula(CSI)
    monkeypatch.setattr(torch.compiler, "is_compiling", lambda: True)
    torch.testing.assert_close(formula(CSI), expected, rtol=1e-4, atol=1e-5)


def test_the_command_exports_a_run_and_refuses_what_does_not_fit(command, small_run):
    assert "['N', 4, 2, 8, 2]" in command("export", f"run={small_run.folder}", "out=e.pt2").out
    csi = 1e-7 * random_csi(2, 4, 2, 8)
    found = torch.export.load("e.pt2").module()(torch.view_as_real(csi))
    torch.testing.assert_close(found, small_run.encoder()(csi), rtol=1e-3, atol=1e-4)
    assert ".onnx or .pt2" in command("export", "run=bundled", "out=e.tflite").error
    assert (
        "4 to 128 tx"
        in command("export", "run=bundled/any_array", "out=a.pt2", "shape=[1,1,2]").error
    )


def test_a_predictor_on_someone_elses_module_works_but_is_no_file(tmp_path):
    class Mine(torch.nn.Module):
        def forward(self, csi):
            return csi[:, 0, 0].angle()

    predictor = fitted(Mine(), GAINS)
    assert (predictor(CSI[:7]) - GAINS[:7]).abs().max() < 0.3
    for write in (predictor.save, lambda path: export_model(predictor, path)):
        with pytest.raises(BRCLError, match="Mine"):
            write(tmp_path / "m.pt2")


def test_the_metadata_records_the_observation_that_an_encoder_reads(tmp_path):
    part = OBSERVATIONS.resolve({"_target_": "pilots", "antennas": [0, 3]})
    observation = Observation(part, Shape(16, 1, 4), Shape(4, 1, 4))
    encoder = Encoder((4, 1, 4), observation=observation)
    export_model(encoder, tmp_path / "m.pt2")
    files = {"brcl.json": ""}
    torch.export.load(tmp_path / "m.pt2", extra_files=files)
    recorded = json.loads(files["brcl.json"])["observation"]
    assert recorded["part"] == {"_target_": "pilots", "antennas": [0, 3]}
    assert recorded["full_shape"] == [16, 1, 4] and recorded["defaults"]["observe.snr_db"] == 0
