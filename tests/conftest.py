import gc
import os
import re
import sys
from pathlib import Path
from types import SimpleNamespace

import pytest
import torch

import brcl
from brcl import cli
from brcl.cli.memory import keep_freed_memory
from brcl.data.readers import bundled
from brcl.evaluation.benchmark import Benchmark
from tests.modules import forget_modules
from tests.samples import ROOT, SMALL_DATA, SMALL_TRAIN
from tests.simulated_gpu import simulated_gpu

SLOW = tuple(re.findall(r"^tests/.+", (ROOT / "tests/slow.txt").read_text(), re.MULTILINE))


@pytest.fixture(scope="session", autouse=True)
def _own_store_and_one_thread(tmp_path_factory):
    torch.set_num_threads(1)
    keep_freed_memory()  # as the first test of a command would
    with pytest.MonkeyPatch.context() as patch:
        patch.setenv("BRCL_HOME", str(tmp_path_factory.mktemp("stores")))
        patch.setenv("OMP_NUM_THREADS", "1")
        yield


@pytest.fixture(autouse=True)
def _seeded():
    """A test draws the same numbers whichever tests ran before it."""
    torch.default_generator.manual_seed(0)


@pytest.hookimpl(tryfirst=True)  # before -m selects
def pytest_collection_modifyitems(items):
    for item in items:
        if item.nodeid.startswith(SLOW):
            item.add_marker("slow")


def pytest_collection_finish():
    gc.freeze()  # or each full collection searches all that the tests have imported
    gc.set_threshold(20_000)


def pytest_runtest_setup(item):
    if item.get_closest_marker("cuda") and not torch.cuda.is_available():
        pytest.skip("needs a CUDA device")


@pytest.fixture(scope="session")
def real_data():
    folder = os.environ.get("BRCL_TEST_DATA")
    if not folder:
        pytest.skip("BRCL_TEST_DATA does not name a folder of real data")
    return Path(folder).resolve()


@pytest.fixture(scope="session")
def small_run(tmp_path_factory, _own_store_and_one_thread):
    return brcl.pretrain(tmp_path_factory.mktemp("run"), data=SMALL_DATA, train=SMALL_TRAIN)


@pytest.fixture
def command(tmp_path, monkeypatch, capsys):
    """Runs a command in this process, from an empty folder."""
    monkeypatch.chdir(tmp_path)

    def run(name, *overrides):
        monkeypatch.setattr(sys, "argv", [name, *map(str, overrides)])
        code = 0
        try:
            cli.run(name)
        except SystemExit as stop:
            code = stop.code
        out, err = capsys.readouterr()
        return SimpleNamespace(error=code or None, out=out, err=err)

    return run


@pytest.fixture
def gpu():
    if torch.cuda.is_available():
        pytest.skip("there is a real CUDA device")
    with simulated_gpu() as mode:
        yield mode


@pytest.fixture
def small_site(tmp_path, monkeypatch):
    """Cuts ``bundled/site`` to its first 300 users and the pretraining of ``fit`` to two steps."""
    whole = bundled._rays

    def cut(path, stations):
        for rays in whole(path, stations):
            if path.stem == "site":
                rays = rays._replace(values=rays.values[:300], labels=rays.labels[:300])
            yield rays

    monkeypatch.setattr(bundled, "_rays", cut)
    monkeypatch.setenv("BRCL_HOME", str(tmp_path / "stores"))  # no other test may find that site
    for name in ("_STEPS", "_FEWEST_STEPS"):
        monkeypatch.setattr(f"brcl.predictors.encoders.{name}", 2)


@pytest.fixture
def workplace(tmp_path, monkeypatch):
    """An empty working directory, from which modules are imported as their text is now."""
    monkeypatch.chdir(tmp_path)
    monkeypatch.syspath_prepend(tmp_path)
    monkeypatch.setattr(sys, "dont_write_bytecode", True)  # they are edited within a second
    yield tmp_path
    forget_modules()


@pytest.fixture
def measured(monkeypatch):
    """Lists the task of each head or rule that is really measured, and not taken from a file."""
    tasks, measure = [], Benchmark.measure

    def listing(self, entry, cases, receiver):
        tasks.extend(task.name for task, _ in cases)
        return measure(self, entry, cases, receiver)

    monkeypatch.setattr(Benchmark, "measure", listing)
    return tasks
