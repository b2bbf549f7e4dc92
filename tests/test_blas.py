"""BLAS runs on one thread inside tasks, whichever threads they start and end on, and gets its threads back."""

import threading
from concurrent.futures import ThreadPoolExecutor

import dask
import pytest
from threadpoolctl import threadpool_info, threadpool_limits

from kpdask.blas import one_blas_thread
from kpdask.graphs import task


def blas_threads():
    return {library["num_threads"] for library in threadpool_info() if library["user_api"] == "blas"}


@pytest.fixture(autouse=True)
def two_threads():
    with one_blas_thread():
        pass
    # On a thread that ends, so that it leaves no claim on the limit.
    with ThreadPoolExecutor(1) as pool:
        limit = pool.submit(threadpool_limits, 2, "blas").result()
    yield
    limit.restore_original_limits()


def test_the_first_user_may_leave_before_the_last():
    entered, may_leave = threading.Event(), threading.Event()

    def first():
        with one_blas_thread():
            entered.set()
            may_leave.wait(30)

    with ThreadPoolExecutor(1) as pool:
        running = pool.submit(first)
        entered.wait(30)
        with one_blas_thread():
            may_leave.set()
            running.result()
            assert blas_threads() == {1}
        assert blas_threads() == {2}
        with one_blas_thread():
            assert blas_threads() == {1}


def test_tasks_on_threads_see_one_thread_in_every_graph():
    for _ in range(3):
        assert dask.compute(*(task(blas_threads) for _ in range(8)), scheduler="threads") == ({1},) * 8
        assert blas_threads() == {2}
