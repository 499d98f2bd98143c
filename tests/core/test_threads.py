import threading
from concurrent.futures import ThreadPoolExecutor

import pytest
import torch

from brcl._core.threads import side_by_side


@pytest.fixture
def two_threads():
    torch.set_num_threads(2)
    yield
    torch.set_num_threads(1)


@pytest.mark.usefixtures("two_threads")
@pytest.mark.skipif(
    "backend: OpenMP" not in torch.__config__.parallel_info(), reason="needs OpenMP"
)
def test_jobs_run_at_once_on_one_thread_each_and_leave_the_count_alone():
    both = threading.Barrier(2, timeout=20)

    def job():
        both.wait()
        return torch.get_num_threads(), torch.is_grad_enabled()

    with torch.no_grad():
        assert side_by_side([job, job], "cpu") == [(1, False)] * 2
    with ThreadPoolExecutor(1) as pool:
        assert pool.submit(torch.get_num_threads).result() == torch.get_num_threads() == 2


@pytest.mark.usefixtures("two_threads")
def test_results_keep_their_order_and_an_error_is_raised():
    assert side_by_side([lambda i=i: i for i in range(9)], "cpu") == list(range(9))
    with pytest.raises(ZeroDivisionError):
        side_by_side([lambda: 1, lambda: 1 / 0], "cpu")
