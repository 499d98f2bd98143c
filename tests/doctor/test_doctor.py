import subprocess
import sys

import pytest
import torch

from brcl.doctor import checks
from brcl.doctor.cost import training_hours, training_speeds
from brcl.experiments import Experiment
from brcl.models import cnn
from brcl.training import TrainConfig
from tests.samples import ROOT, SMALL_DATA

QUICK = ["train.compile=false", "speed=false", "train.accelerator=cpu"]


def test_it_passes_across_two_processes(tmp_path):
    call = [sys.executable, ROOT / "scripts/doctor.py", *QUICK, "train.devices=2"]
    out = subprocess.check_output(
        call, cwd=tmp_path, stderr=subprocess.STDOUT, text=True, timeout=200
    )
    assert "deprecated" not in out
    assert (out.count("ok  "), out.count("All checks passed")) == (12, 1)
    assert f"torch {torch.__version__}" in out
    assert "Processes: 2" in out


def wrong_value(function):
    return lambda *args: 1.01 * function(*args)


def wrong_gradient(function):
    def corrupted(x, *args):
        y = function(x, *args)
        return 2 * y - y.detach() if x.dtype != torch.float64 else y

    return corrupted


@pytest.mark.parametrize(
    ("module", "name", "corrupt", "check"),
    [
        (checks, "synthesize", wrong_value, "synthesis"),
        (checks, "beam_response_distance", wrong_value, "D_BR"),
        (cnn, "_pooled", wrong_gradient, "gradient"),
    ],
)
def test_it_fails_on_a_corrupted_result(command, monkeypatch, module, name, corrupt, check):
    monkeypatch.setattr(module, name, corrupt(getattr(module, name)))
    monkeypatch.setattr("brcl.cli.doctor.PRECISIONS", ["32-true"])
    done = command("doctor", *QUICK)
    assert f"on the CPU: {check}, 32-true." in done.error
    assert done.out.count("MISMATCH") == 1


def test_the_time_of_an_experiment_follows_from_the_speeds():
    experiment = Experiment(
        methods=["ae", "dbrcc"], seeds=[0, 1], data=SMALL_DATA, train=TrainConfig(900, 100)
    )
    supervised = 2 * 3 * 5 * 400 * 256 / 100
    assert training_hours(experiment, {"ae": 50, "dbrcc": 100}) == pytest.approx(
        1.5 + supervised / 3600
    )
    assert training_speeds(experiment, torch.device("cpu"), 8, 1).keys() == {"ae", "dbrcc"}
