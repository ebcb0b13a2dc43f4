"""What goes on inside the kernels, by hostcuda's counters."""

import numpy as np
import pytest
import scipy.optimize

import gpuproj
from tests.support import assert_close, hostcuda

pytestmark = [pytest.mark.cuda, pytest.mark.emulated]


def test_no_thread_walks_along_a_long_block(device, rng):
    def longest_thread(y):
        with hostcuda().count() as counts:
            fit = gpuproj.isotonic_regression(device(y)).x
        assert_close(fit, scipy.optimize.isotonic_regression(y).x, 1e-11)
        return counts.longest_thread.total()

    t = np.linspace(0, 1, 65_536)
    on_noise = longest_thread(rng.standard_normal(len(t)))
    for y in (np.sin(10 * t), t % 0.5, np.append(t[:-1], -1e4), np.exp(40 * (t % 0.5))):
        assert longest_thread(y) <= min(10 * on_noise, 50_000)
