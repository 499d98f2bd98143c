import inspect
import subprocess
import sys

import pytest
import torch

from brcl._core.precision import has_native_bf16
from brcl.doctor import checks, labels
from brcl.doctor.cost import training_hours, training_speeds
from brcl.experiments import Experiment
from brcl.models import cnn, transformer
from brcl.training import TrainConfig
from tests.samples import SMALL_DATA, SMALL_OVERRIDES
from tests.simulated_gpu import A100, V100, simulated_gpu
from tests.test_docs import commands

QUICK = ["train.compile=false", "speed=false", "train.accelerator=cpu"]


# The command as typed, with less work: no code is generated, and two methods take one small step.
BRIEF = """
import torch
from dataclasses import replace
from brcl.cli import doctor, main
from brcl.data import DataConfig, System

def briefly(experiment, device, *_, speeds=doctor.training_speeds):
    small = DataConfig(system=System(8, 2, num_subcarriers=4))
    two = speeds(replace(experiment, methods=["brcl", "dbrcc"], data=small), device, 8, 1)
    return dict.fromkeys(experiment.named_methods, two["brcl"])

doctor.training_speeds, torch.compile = briefly, lambda function: function
main()
"""
IN_THE_MANUAL = {("doctor", *words) for name, words in commands() if name == "doctor"}


@pytest.mark.skipif(torch.cuda.is_available(), reason="the manual may name more GPUs than exist")
@pytest.mark.parametrize("words", sorted(IN_THE_MANUAL), ids=" ".join)
def test_each_command_of_the_manual_ends_with_the_speeds(tmp_path, words):
    (tmp_path / "brief.py").write_text(BRIEF)
    call = [sys.executable, "brief.py", *words]
    out = subprocess.check_output(
        call, cwd=tmp_path, stderr=subprocess.STDOUT, text=True, timeout=300
    )
    assert "deprecated" not in out
    precisions = 1 + has_native_bf16(torch.device("cpu"))
    assert (out.count("ok  "), out.count("All checks passed")) == (5 + 6 * precisions, 1)
    assert f"torch {torch.__version__}" in out and "Samples a second" in out
    keys = dict(word.split("=") for word in words[1:])
    assert f"Processes: {keys.get('train.devices', 1)}" in out


def test_the_manual_has_a_command_for_several_devices():
    assert any("train.devices=" in word for words in IN_THE_MANUAL for word in words)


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
        (checks, "synthesize", wrong_value, "synthesis, 32-true"),
        (checks, "beam_response_distance", wrong_value, "D_BR, 32-true"),
        (cnn, "_pooled", wrong_gradient, "gradient, cnn, 32-true"),
        (transformer, "_attend", wrong_gradient, "gradient, transformer, 32-true"),
        (labels, "gain_ratios", wrong_value, "beam gains"),
        (labels, "rzf_sum_rate", wrong_value, "sum-rates"),
    ],
)
def test_it_fails_on_a_corrupted_result(command, monkeypatch, module, name, corrupt, check):
    monkeypatch.setattr(module, name, corrupt(getattr(module, name)))
    monkeypatch.setattr("brcl.cli.doctor.PRECISIONS", ["32-true"])
    done = command("doctor", *QUICK)
    assert f"on the CPU: {check}." in done.error
    assert done.out.count("MISMATCH") == 1


def test_it_finds_an_eigh_that_errs_only_on_a_later_call_with_large_matrices(monkeypatch):
    eigh, large_calls = torch.linalg.eigh, []

    def faulty(matrices):
        result = eigh(matrices)
        if matrices.shape[-1] > 16:
            large_calls.append(len(matrices))
        if len(large_calls) > 1:
            result.eigenvectors[::7] += 0.3
        return result

    monkeypatch.setattr(torch.linalg, "eigh", faulty)
    failed = [check.name for check in labels.label_checks(torch.device("cpu")) if not check.passed]
    assert failed[0] == "effective channels"


@pytest.mark.skipif(torch.cuda.is_available(), reason="there is a real CUDA device")
@pytest.mark.parametrize("capability", [V100, A100])
def test_it_checks_what_a_gpu_would_run(command, monkeypatch, capability):
    pooled, modes = cnn._pooled, set()

    def watched(x, window):
        modes.add(torch.backends.cudnn.conv.fp32_precision)
        return pooled(x, window)

    monkeypatch.setattr(cnn, "_pooled", watched)
    monkeypatch.setattr("brcl.cli.doctor.PRECISIONS", ["32-true", "bf16-mixed"])
    with simulated_gpu(capability):
        done = command("doctor", *QUICK[:2])
    assert not done.error
    assert modes == {"tf32"}  # torch's default, which training leaves on
    assert ("skipped  bf16-mixed" in done.out) == (capability == V100)
    assert ("cnn, bf16-mixed" in done.out) == ("with TF32" in done.out) == (capability == A100)


def test_without_triton_the_doctor_skips_and_pretrain_refuses(command, monkeypatch):
    from torch._inductor.exc import TritonMissing

    def backend(graph, inputs):
        raise TritonMissing(inspect.currentframe())

    compile_with = torch.compile
    monkeypatch.setattr(torch, "compile", lambda function: compile_with(function, backend=backend))
    monkeypatch.setattr("brcl.cli.doctor.PRECISIONS", [])
    done = command("doctor", *QUICK[1:])
    assert not done.error
    assert "train.compile off" in done.out
    assert "train.compile off" in command("pretrain", *SMALL_OVERRIDES, "train.compile=true").error


def test_the_time_of_an_experiment_follows_from_the_speeds():
    experiment = Experiment(
        methods=["ae", "dbrcc"], seeds=[0, 1], data=SMALL_DATA, train=TrainConfig(900, 100)
    )
    supervised = 2 * 3 * 5 * 400 * 256 / 100
    assert training_hours(experiment, {"ae": 50, "dbrcc": 100}) == pytest.approx(
        1.5 + supervised / 3600
    )
    assert training_speeds(experiment, torch.device("cpu"), 8, 1).keys() == {"ae", "dbrcc"}
