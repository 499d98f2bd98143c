"""Running many small jobs side by side, where one job cannot keep the cores busy."""

import threading
from collections.abc import Callable, Sequence
from concurrent.futures import ThreadPoolExecutor
from functools import partial
from typing import TypeVar

import torch

from brcl._core.precision import full_precision
from brcl._core.progress import progress

T = TypeVar("T")


def _run(gradients: bool, job: Callable[[], T]) -> T:
    with torch.set_grad_enabled(gradients):
        return job()


def side_by_side(
    jobs: Sequence[Callable[[], T]], device: torch.device | str, title: str = ""
) -> list[T]:
    """The results of ``jobs``. On a CPU, each of torch's threads takes whole jobs, in order.

    A job must not draw from a global generator. Its result then depends on no other job.
    With a ``title``, a bar counts the jobs.
    """
    counted = partial(progress, title=title, total=len(jobs), disable=not title)
    threads = torch.get_num_threads()
    workers = min(threads, len(jobs))
    by_thread = "OpenMP" in torch.__config__.parallel_info().rpartition("backend")[2]
    if workers < 2 or torch.device(device).type != "cpu" or not by_thread:
        return [job() for job in counted(jobs)]
    ready = threading.Barrier(workers + 1)

    def narrow() -> None:
        torch.get_num_threads()  # a thread takes the process's count on first use, so use it now
        torch.set_num_threads(1)
        ready.wait()

    pool = ThreadPoolExecutor(workers)
    try:
        try:
            for _ in range(workers):
                pool.submit(narrow)
            ready.wait()
        except BaseException:
            ready.abort()
            raise
        finally:
            torch.set_num_threads(threads)  # OpenMP counts by thread: the workers keep their 1
        with full_precision(torch.device("cpu")):  # a setting that all threads share
            return list(counted(pool.map(partial(_run, torch.is_grad_enabled()), jobs)))
    finally:
        pool.shutdown(cancel_futures=True)
