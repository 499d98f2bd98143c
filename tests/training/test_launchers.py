"""torchrun and SLURM, by their variables and with mocks of their programs."""

import os
import re
import signal
import subprocess
import sys
import time
from pathlib import Path

import pytest

from brcl.runs.folder import open_run
from tests.samples import ROOT, SMALL_OVERRIDES

TINY = [*SMALL_OVERRIDES, "train.steps=2", "train.accelerator=cpu"]
SCRIPT = ROOT / "scripts/pretrain.py"
FIRST_TASK = {"SLURM_JOB_NAME": "job", "SLURM_NODEID": 0, "SLURM_PROCID": 0, "SLURM_LOCALID": 0}


@pytest.mark.parametrize(
    ("variables", "message"),
    [
        (FIRST_TASK | {"SLURM_NTASKS": 1}, r"SLURM tasks is 1 .* train.devices=4"),
        (FIRST_TASK | {"SLURM_NTASKS": 4}, r"4 tasks, but srun did not start this process"),
        ({"SLURM_NTASKS": 8, "SLURM_NTASKS_PER_NODE": 4}, r"SLURM tasks is 8 .* train.num_nodes=1"),
        ({"TORCHELASTIC_RUN_ID": "a", "WORLD_SIZE": 2}, r"torchrun started 2 .* train.devices=4"),
    ],
)
def test_a_world_size_that_differs_is_refused(command, monkeypatch, variables, message):
    for name, value in variables.items():
        monkeypatch.setenv(name, str(value))
    assert re.search(message, command("pretrain", *TINY, "train.devices=4").error)
    assert not list(Path().iterdir())


def test_the_numbers_of_torchrun_are_taken(tmp_path):
    torchrun = [sys.executable, "-m", "torch.distributed.run", "--nproc-per-node=2"]
    meeting = ["--rdzv-backend=c10d", "--rdzv-endpoint=127.0.0.1:0", "--local-addr=127.0.0.1"]
    call = [*torchrun, *meeting, SCRIPT, *TINY, "out=run"]
    assert "on 2 x cpu" in subprocess.check_output(call, cwd=tmp_path, text=True, timeout=200)
    assert open_run(tmp_path / "run").config["train"]["devices"] == 2


def test_multirun_after_the_overrides_works_on_two_devices(tmp_path):
    call = [sys.executable, SCRIPT, *TINY, "train.devices=2", "seed=0,1", "variant=a", "--multirun"]
    assert subprocess.check_output(call, cwd=tmp_path, text=True, timeout=200).count("on 2 x") == 2
    assert all(open_run(tmp_path / f"runs/brcl-a-seed{seed}").finished for seed in (0, 1))


def test_the_documented_slurm_job_requeues_itself_until_it_has_finished(tmp_path):
    (job,) = re.findall(
        r"```sh\n(#!/bin/bash.*?)```", (ROOT / "docs/training.md").read_text(), re.S
    )
    warning = getattr(signal, "SIG" + re.search(r"--signal=(\w+)@", job)[1])
    overrides = " ".join([*TINY, "train.steps=60", "train.checkpoint_every=2", "out=run"])
    mocks = {
        "srun": f"echo $$ > task; exec {sys.executable} {SCRIPT} {overrides}",
        "scontrol": 'echo "$@" >> scontrol.log',
        "job": job,
    }
    for name, text in mocks.items():
        (tmp_path / name).write_text(f"#!/bin/bash\n{text}\n")
        (tmp_path / name).chmod(0o755)
    env = os.environ | {"PATH": f"{tmp_path}:{os.environ['PATH']}", "SLURM_JOB_ID": "42"}
    with subprocess.Popen(["./job"], cwd=tmp_path, env=env) as first:
        while not (tmp_path / "run/checkpoint.pt").exists() and first.poll() is None:
            time.sleep(0.01)
        os.kill(int((tmp_path / "task").read_text()), warning)
    assert not open_run(tmp_path / "run").finished
    assert "from step 0" not in subprocess.check_output(["./job"], cwd=tmp_path, env=env, text=True)
    assert open_run(tmp_path / "run").finished
    assert (tmp_path / "scontrol.log").read_text() == "requeue 42\n"
