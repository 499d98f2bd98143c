"""What a command notices of the machine and the console that it runs on."""

import io
import sys
import warnings
from types import SimpleNamespace

import pytest

from brcl.cli import cores


@pytest.mark.parametrize(
    ("count", "threads", "others", "advice"),
    [(2, 2, 1.0, 1), (8, 8, 4.0, 4), (2, 2, 0.2, None), (16, 8, 8.0, None)],
)
def test_threads_that_share_their_cores_get_a_warning(monkeypatch, count, threads, others, advice):
    readings = ((i * others * cores._INTERVAL_S, count) for i in range(3))
    naps = []
    monkeypatch.setattr(cores, "_others_busy_s", lambda: next(readings))
    monkeypatch.setattr(cores, "time", SimpleNamespace(sleep=naps.append))
    monkeypatch.setattr("torch.cuda.is_initialized", lambda: len(naps) == 2)  # which ends the watch
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        cores._watch(threads)
    remedies = [str(w.message).partition("OMP_NUM_THREADS=")[2][0] for w in caught]
    assert remedies == ([str(advice)] if advice else [])


def test_only_other_processes_on_our_own_cores_count(monkeypatch):
    times = [SimpleNamespace(user=10.0 * core, system=1.0) for core in range(4)]
    monkeypatch.setattr("psutil.cpu_times", lambda percpu: times)
    child = SimpleNamespace(cpu_times=lambda: (0.5, 0.25, 0.25, 0.0, 9.0))
    own = {"cpu_affinity": lambda: [1, 3], "children": lambda recursive: [child]}
    monkeypatch.setattr("psutil.Process", lambda: SimpleNamespace(**own, **vars(child)))
    assert cores._others_busy_s() == (40.0, 2)


@pytest.mark.parametrize("encoding", ["gbk", "cp437", "ascii"])
def test_a_table_is_printed_in_any_encoding(command, monkeypatch, encoding):
    console = io.TextIOWrapper(io.BytesIO(), encoding, write_through=True)
    monkeypatch.setattr("brcl.cli.compare.execute", lambda _: print("brcl 0.9 ± 0.1† 實驗 Ø"))
    with monkeypatch.context() as patch:
        patch.setattr(sys, "stdout", console)
        assert not command("compare", "runs=runs").error
    assert console.buffer.getvalue().startswith(b"brcl 0.9 ")
