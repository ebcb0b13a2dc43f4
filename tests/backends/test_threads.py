"""Our threads, and those of BLAS, in somebody else's process."""

import contextlib
import functools
import os
import signal
import subprocess
import sys
import threading
import time
import weakref

import numpy as np
import pytest
import threadpoolctl

import gpuproj
from gpuproj.backends import CPU
from gpuproj.backends.cpu import cgroups, cores, threads, workers
from tests.support import run_python

needs_signals = pytest.mark.skipif(os.name == "nt", reason="needs POSIX signals")


@pytest.fixture
def two_threads():
    if threads.count() < 2:
        pytest.skip("needs two threads")


def threads_used():
    used = set()

    def task(part, stop):
        used.add(threading.get_ident())
        time.sleep(0.01)

    with CPU.active():
        threads.share(task, 16, 1e7)
    return len(used)


def blas_threads():
    return [library["num_threads"] for library in threadpoolctl.threadpool_info() if library["user_api"] == "blas"]


def blas_threads_in_a_solve(rng):
    seen = []
    A, Z = rng.standard_normal((200, 100)), rng.standard_normal((50, 200))
    gpuproj.project(A, Z, method="picard2", callback=lambda _: seen.append(max(blas_threads())))
    return min(seen)


@contextlib.contextmanager
def one_core():
    before = os.sched_getaffinity(0)
    os.sched_setaffinity(0, {min(before)})
    yield
    os.sched_setaffinity(0, before)


@contextlib.contextmanager
def quota_of_one():
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(cgroups, "core_quotas", lambda: [4, 1.2])
        cores._quota.cache_clear()
        yield
    cores._quota.cache_clear()


@contextlib.contextmanager
def environment_of_one(variable):
    with pytest.MonkeyPatch.context() as patch:
        patch.setenv(variable, "1")
        yield


LIMITS = {"threadpoolctl": lambda: threadpoolctl.threadpool_limits(1), "quota": quota_of_one}
LIMITS |= {name: functools.partial(environment_of_one, name) for name in ("OMP_NUM_THREADS", "NUMBA_NUM_THREADS")}
if hasattr(os, "sched_setaffinity"):
    LIMITS["affinity"] = one_core


@pytest.mark.parametrize("limit", LIMITS)
def test_a_limit_is_obeyed_while_it_lasts(two_threads, rng, limit):
    assert threads_used() > 1
    before = blas_threads()
    with LIMITS[limit]():
        assert threads_used() == 1
        assert blas_threads_in_a_solve(rng) == 1
    assert threads_used() > 1 and blas_threads() == before


def test_numba_s_limit_is_obeyed_without_starting_its_threads(two_threads):
    script = """
import numba, pytest
from gpuproj.backends.cpu import threads
assert threads.count() > 1
pytest.raises(ValueError, numba.threading_layer)
numba.set_num_threads(1)
print(threads.count())
"""
    assert run_python(script) == "1\n"


def test_blas_gives_way_to_other_processes_and_is_put_back(two_threads, rng):
    before = blas_threads()
    spin = "import time; print(flush=True); end = time.time() + 60\nwhile time.time() < end: pass"
    with contextlib.ExitStack() as stack:
        for _ in cores.affinity():
            other = stack.enter_context(subprocess.Popen([sys.executable, "-c", spin], stdout=subprocess.PIPE))
            stack.callback(other.kill)
            other.stdout.readline()
        for _ in range(2):
            time.sleep(3 * cores.LOAD_SECONDS)
            cores.idle()
        assert blas_threads_in_a_solve(rng) == 1
    assert blas_threads() == before


def test_blas_is_left_alone_on_an_idle_machine(two_threads, rng, monkeypatch):
    monkeypatch.setattr(cores, "_taken_by_others", lambda: 0.0)
    assert blas_threads_in_a_solve(rng) == threads.count()


def test_a_blas_that_is_loaded_during_a_call_keeps_to_its_limit():
    script = """
import sys, numpy as np, threadpoolctl
from gpuproj.backends import CPU
with CPU.active(), CPU.setting_up(1e9):
    assert "scipy" not in sys.modules
    CPU.matmul(np.ones((100, 100)), np.ones((100, 100)))
    print({library["num_threads"] for library in threadpoolctl.threadpool_info()}, "scipy" in sys.modules)
"""
    assert run_python(script) == "{1} True\n"


def test_blas_has_one_thread_for_a_set_up_and_is_put_back(two_threads):
    before = blas_threads()
    with CPU.active():
        with pytest.raises(KeyboardInterrupt), CPU.setting_up(1e9):
            assert max(blas_threads()) == 1
            raise KeyboardInterrupt
        assert blas_threads() == before


@pytest.mark.parametrize("late", ["threading.Thread(target=work).start()", "atexit.register(work)"])
def test_the_first_call_may_come_after_the_main_thread_has_ended(late):
    script = f"""
import atexit, threading, numpy as np, gpuproj
def work():
    if threading.current_thread() is not threading.main_thread():
        threading.main_thread().join()
    print(gpuproj.project(*np.random.default_rng(0).random((2, 100, 100))).converged.all())
{late}
"""
    assert run_python(script) == "True\n"


def test_work_is_done_even_if_no_thread_can_be_started(monkeypatch):
    def refuse(thread):
        raise RuntimeError("can't start new thread")

    monkeypatch.setattr(workers, "_pool", workers._Pool)
    monkeypatch.setattr(threading.Thread, "start", refuse)
    array = np.zeros(10)
    threads.share(lambda part, _: array[part].fill(1), len(array), 1e9)
    assert array.all() and threads.interruptibly(lambda: 7, 1e12) == 7


@needs_signals
def test_a_timeout_from_a_signal_handler_gets_through():
    def expire(*_):
        raise TimeoutError

    def task(part, stop):
        time.sleep(0.1)  # until the caller is waiting
        os.kill(os.getpid(), signal.SIGUSR1)
        deadline = time.monotonic() + 10
        while not stop[0] and time.monotonic() < deadline:
            time.sleep(0.01)

    before = signal.signal(signal.SIGUSR1, expire)
    try:
        with pytest.raises(TimeoutError):
            threads.share(task, 1, 1e12)
    finally:
        signal.signal(signal.SIGUSR1, before)


def test_work_that_waits_for_a_busy_worker_does_not_keep_arrays_alive(monkeypatch):
    def fill():
        array = np.zeros(100)
        threads.share(lambda part, _: array[part].fill(1), len(array), 1e6)
        assert array.all()
        return weakref.ref(array)

    waiting = []
    monkeypatch.setattr(workers._Pool, "run", lambda pool, task: waiting.append(task))
    monkeypatch.setattr(threads, "count", lambda: 2)
    assert fill()() is None and waiting
