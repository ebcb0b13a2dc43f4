import threading
import weakref
from concurrent.futures import ThreadPoolExecutor

import numpy as np

from gpuproj.backends.cpu import threads


def test_work_that_waits_for_a_busy_worker_does_not_keep_arrays_alive(monkeypatch):
    def fill():
        array = np.zeros(100)
        threads.share(lambda part, _: array[part].fill(1), len(array), 1e6)
        assert array.all()
        return weakref.ref(array)

    release = threading.Event()
    with ThreadPoolExecutor(1) as pool:
        monkeypatch.setattr(threads, "_pool", lambda: pool)
        monkeypatch.setattr(threads, "count", lambda: 2)
        pool.submit(release.wait)
        try:
            assert fill()() is None
        finally:
            release.set()
