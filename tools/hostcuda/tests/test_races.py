"""Planted races are found in either thread order, and the same code with its barrier passes."""

import pytest

import hostcuda
from hostcuda import DeviceError

from .probes import both_orders, run

SHARED = "volatile __shared__ double s[64];"
# Each is a race, unless SYNC is a barrier for threads that are APART from each other.
CONFLICTS = {
    "write, read": f"{SHARED} s[t] = t; SYNC; x[t] = s[t ^ APART];",
    "read, write": f"{SHARED} s[t] = t; __syncthreads(); x[t] = s[t ^ APART]; SYNC; s[t] = 0;",
    "write, write": f"{SHARED} s[t] = 1; SYNC; s[t ^ APART] = 1;",
    "global": "volatile double *v = x; v[t] = t; SYNC; v[t ^ APART] += 1;",
    "the writer also read": "volatile double *v = x; double a = v[t & ~APART]; SYNC; if (t & APART) v[t ^ APART] = a;",
    "bytes": "volatile char *c = (char *)x; c[t] = 1; SYNC; c[t ^ APART] = 2;",
    "half of a double": "((volatile double *)x)[t] = 1; SYNC; ((volatile int *)x)[2 * (t ^ APART) + 1] = 0;",
    "atomic, read": "atomicAdd(x + (t & ~APART), 1.0); SYNC; if (t & APART) x[t] = ((volatile double *)x)[t ^ APART];",
}
SHUFFLE = "x[64 + t] = __shfl_xor_sync(~0u, t, 1)"


@both_orders
@pytest.mark.parametrize("conflict", CONFLICTS)
@pytest.mark.parametrize(
    ("apart", "enough", "too_little"),
    [(1, "__syncthreads()", ""), (1, "__syncwarp()", SHUFFLE), (32, "__syncthreads()", "__syncwarp()")],
)
def test_a_missing_barrier(
    conflict: str, apart: int, enough: str, too_little: str, reverse: bool, monkeypatch: pytest.MonkeyPatch
) -> None:
    monkeypatch.setattr(hostcuda.settings, "reverse", reverse)
    body = CONFLICTS[conflict].replace("APART", str(apart))
    run(body.replace("SYNC", enough), 64, 128)
    with pytest.raises(DeviceError, match=r"^probe: .*race: no barrier lies between"):
        run(body.replace("SYNC", too_little), 64, 128)


@both_orders
@pytest.mark.parametrize(
    "body",
    ["*x += 1;", "if (blockIdx.x) x[1] = *x; else *x = 0;", "double a = *x; __syncthreads(); x[blockIdx.x] = a;"],
)
def test_no_barrier_orders_two_blocks(body: str, reverse: bool, monkeypatch: pytest.MonkeyPatch) -> None:
    monkeypatch.setattr(hostcuda.settings, "reverse", reverse)
    with pytest.raises(DeviceError, match=r"race: .* of another block, in global memory: .* offset 0 of 512 bytes"):
        run(body, blocks=2)


def test_a_barrier_for_part_of_a_warp_does_not_order_the_rest() -> None:
    with pytest.raises(DeviceError, match="race"):
        run(f"{SHARED} s[t] = t; __syncwarp(t < 16 ? 0xffff : 0xffff0000); x[t] = s[t ^ 16];", 32)


@pytest.mark.parametrize(
    ("body", "first"),
    [
        ("atomicAdd(x, 1.0);", 128),
        ("x[1 + 64 * blockIdx.x + t] = *x;", 0),
        ("((char *)(x + 1))[64 * blockIdx.x + t] = 1;", 0),
        (f"{SHARED} s[t ^ blockIdx.x] = 1; __syncthreads(); if (t == 5) x[blockIdx.x] = s[9];", 1),
    ],
)
def test_what_is_no_race(body: str, first: float) -> None:
    assert run(body, 64, 129, blocks=2)[0] == first
