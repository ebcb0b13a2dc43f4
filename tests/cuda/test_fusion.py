"""A fused function's kernel against the same function in NumPy."""

import math
from typing import NamedTuple

import numpy as np
import pytest

from gpuproj.backends import CPU, equations
from gpuproj.backends.fusion import fused
from gpuproj.backends.state import Box
from tests.support import host, hostcuda

pytestmark = pytest.mark.cuda
# A thread for each point, part of a warp, several warps, and rows that are too wide for one block.
shapes = pytest.mark.parametrize("shape", [(1, 1), (300, 3), (3, 33), (2, 700), (0, 20), (1, 70_000)])


class Pair(NamedTuple):
    first: object
    second: object


@fused
def entry_by_entry(backend, pair, each, number, mask, flips):
    xp, (a, b) = backend.xp, pair
    mixed = (a + b) * (a - number) / each[:, None] - b**2
    mixed *= 3
    order = (a < b) | ((a >= 1) & ~(b <= 0)) | ((a > b) & mask)
    chosen = xp.where(order if flips else ~order, -mixed, math.nan)
    clipped = Pair(xp.maximum(a, b), xp.minimum(a, -math.inf) != 0)
    return chosen, clipped, xp.sqrt(abs(a)), xp.isfinite(a), (a * b).astype("float32"), each * 2 + 1, None


@fused
def across_rows(backend, a, other, mask):
    xp, peak = backend.xp, abs(a).max(axis=1)
    sums = xp.stack([backend.squares(a, 1), backend.dots(other, other + peak[:, None])], axis=1)
    return a / peak[:, None], other * mask.sum(axis=1)[:, None], sums, mask.any(axis=1), mask.all(axis=1), a.sum(axis=1)


def leaves(tree):
    return [leaf for item in tree for leaf in leaves(item)] if isinstance(tree, tuple) else [tree]


def assert_same(found, expected, rtol):
    for actual, wanted in zip(leaves(found), leaves(expected), strict=True):
        if wanted is None:
            assert actual is None
        else:
            np.testing.assert_allclose(host(actual), wanted, rtol=rtol, strict=True)


@shapes
@pytest.mark.parametrize("dtype", ["float64", "float32"])
def test_arithmetic_has_numpy_s_types_and_bits(device, rng, shape, dtype):
    a = rng.choice([-2.3, 0, 0.7, 1, 1e10, np.inf, np.nan], shape).astype(dtype)
    b, each, mask = rng.random((1, shape[1])).astype(dtype), rng.integers(1, 9, shape[0]), rng.random(shape) < 0.5
    for flips in (False, True):
        with CPU.active():
            expected = entry_by_entry(CPU, Pair(a, b), each, 0.1, mask, flips)
        found = entry_by_entry(device.backend, Pair(device(a), device(b)), device(each), 0.1, device(mask), flips)
        assert isinstance(found[1], Pair)
        assert_same(found, expected, 0)


@shapes
def test_reductions_over_rows_of_two_widths(device, rng, shape):
    a, other = rng.uniform(1, 2, shape), rng.random((shape[0], 5))
    mask = rng.random(shape) < np.resize([0, 1, 0.5], (shape[0], 1))
    a[1:2, -1] = np.nan
    assert_same(across_rows(device.backend, *map(device, (a, other, mask))), across_rows(CPU, a, other, mask), 1e-12)


def test_views_are_read_by_their_strides(device, rng):
    def views(whole):
        return whole.T[::2], whole[:20, ::-3], whole[20:, :1] > 0.5

    whole = rng.random((40, 40))
    assert_same(across_rows(device.backend, *views(device(whole))), across_rows(CPU, *views(whole)), 1e-12)


@pytest.mark.parametrize("has_box", [False, True])
def test_the_traced_residual_is_the_defined_one(device, rng, has_box):
    x, gradient = rng.standard_normal((2, 4, 50))
    box = Box(np.full((4, 50), -0.5), np.full((4, 50), 0.5)) if has_box else None
    x = x.clip(*box or (0, None))
    residual = fused(lambda backend, *arguments: backend.kkt_residual(*arguments))
    found = residual(device.backend, device(x), device(gradient), box and Box(*map(device, box)))
    np.testing.assert_allclose(host(found), equations.kkt_residual(x, gradient, box), rtol=1e-13)


@pytest.mark.parametrize(
    ("function", "message"),
    [
        (lambda _, a, b, number: a if number > 0 else b, "cannot branch"),
        (lambda _, a, b, number: a + b, "shapes do not match"),
        (lambda _, a, b, number: a + a.sum(axis=1), "shapes do not match"),
        (lambda _, a, b, number: a.sum(axis=0), "only reduce rows"),
        (lambda _, a, b, number: a[0], "only index"),
        (lambda backend, a, b, number: backend.xp.sin(a), "cannot use sin"),
    ],
)
def test_what_a_kernel_would_get_wrong_is_refused(device, function, message):
    with pytest.raises((TypeError, ValueError), match=message):
        fused(function)(device.backend, device.xp.ones((3, 3)), device.xp.ones((3, 4)), 1.0)


@pytest.mark.emulated
def test_a_call_is_one_launch_and_no_wait(device, rng):
    arguments = [device(array) for array in (rng.random((5, 90)), rng.random((5, 7)), rng.random((5, 90)) < 0.5)]
    with hostcuda().count() as counts:
        across_rows(device.backend, *arguments)
    assert (counts.kernels, counts.syncs) == ({"fused_across_rows": 1}, 0)
