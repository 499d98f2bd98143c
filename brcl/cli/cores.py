"""Noticing that a command shares its cores, where threads spend their time waiting for others."""

import threading
import time
from contextlib import suppress
from functools import cache

import psutil
import torch

from brcl._core.errors import warn

_INTERVAL_S = 3.0


def _others_busy_s() -> tuple[float, int]:
    """The CPU seconds that other programs have used on this one's cores, and their count."""
    times, process = psutil.cpu_times(percpu=True), psutil.Process()
    if hasattr(process, "cpu_affinity"):  # macOS has none
        times = [times[core] for core in process.cpu_affinity() if core < len(times)]
    busy = sum(core.user + core.system + getattr(core, "nice", 0) for core in times)
    for own in (process, *process.children(recursive=True)):  # further devices, or a compiler
        with suppress(psutil.Error):
            busy -= sum(own.cpu_times()[:4])  # user and system, with those of ended children
    return busy, len(times)


def _watch(threads: int) -> None:
    before, _ = _others_busy_s()
    while not torch.cuda.is_initialized():
        time.sleep(_INTERVAL_S)
        now, cores = _others_busy_s()
        taken, before = (now - before) / _INTERVAL_S, now
        if taken > 0.5 + max(0, cores - threads) and not torch.cuda.is_initialized():
            warn(
                f"Other programs keep {taken:.1f} of the {cores} cores busy, so the {threads} "
                "threads of this one wait for each other. Start runs that share a machine with "
                f"OMP_NUM_THREADS={max(1, round(cores - taken))}, which is faster."
            )
            return


@cache
def watch_cores() -> None:
    """From now on, warn once if torch's threads and other programs need more cores than exist."""
    if (threads := torch.get_num_threads()) > 1:
        threading.Thread(target=_watch, args=[threads], daemon=True).start()
