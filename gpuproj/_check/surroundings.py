"""The rest of the first stage: streams, a full pool, and PyTorch's tensors."""

from __future__ import annotations

import contextlib
import importlib
import sys
from collections.abc import Iterator
from functools import partial

from .._cones import Cone
from .._project import project
from ..backends import CPU
from .items import Item, Skipped, Target, Wrong, require_planted

_TAKEN_SHARE = 0.9  # of the free memory


def _on_streams(target: Target) -> None:
    """What one stream has made is used on the next, with no wait but gpuproj's own."""
    cuda, problem = sys.modules["cupy"].cuda, target.problem("gauss", 60, 30, 5)
    cone, streams, results = Cone(problem.A), [cuda.Stream(non_blocking=True) for _ in range(3)], []
    target.backend.synchronize()
    for stream, method in zip(streams, ("picard2", "newton", "auto"), strict=True):
        with stream:
            results.append(cone.project(problem.Z, method=method))
    cuda.Device().synchronize()
    for result in results:
        require_planted(problem, result, result.coefficients)


def _from_the_host(target: Target) -> None:
    """Chunks are copied on a stream of their own, and a large A goes through pinned buffers."""
    for m, n, points in (30, 6, 200), (target.size(100_000, 5000), 30, 2):
        problem = target.problem("gauss", m, n, points)
        with target.tuned(chunk_bytes=1 << 14):
            result = project(CPU.asarray(problem.A), CPU.asarray(problem.Z), device=target.backend.name)
        require_planted(problem, result, result.coefficients)


def _in_a_small_pool(target: Target) -> None:
    cuda, problem = sys.modules["cupy"].cuda, target.problem("gauss", 30, 6, 2000)
    A, Z, pool = CPU.asarray(problem.A), CPU.asarray(problem.Z), cuda.MemoryPool()
    with cuda.using_allocator(pool.malloc):
        pool.set_limit(size=Z.nbytes)
        result = project(A, Z, device=target.backend.name)
        pool.free_all_blocks()
        pool.set_limit(size=1)
        with contextlib.suppress(MemoryError):
            project(A, Z, device=target.backend.name)
            raise Wrong("a pool without room gave no MemoryError")
    require_planted(problem, result, result.coefficients)


def _in_a_pool_that_holds_the_device(target: Target) -> None:
    cuda, n = sys.modules["cupy"].cuda, target.size(4000, 30)
    problem, pool = target.problem("uniform", n, n), cuda.MemoryPool()
    with cuda.using_allocator(pool.malloc):
        pool.malloc(target.size(int(_TAKEN_SHARE * cuda.runtime.memGetInfo()[0]), 1 << 20))
        result = Cone(problem.A).project(problem.Z, method="newton")
    require_planted(problem, result, result.coefficients)


def _with_tensors(target: Target) -> None:
    try:
        torch = importlib.import_module("torch")
    except (ImportError, OSError):
        raise Skipped("PyTorch is not installed") from None
    if target.is_gpu and not torch.cuda.is_available():
        raise Skipped("this PyTorch cannot use the GPU")
    problem, device = target.problem("gauss", 60, 30, 5), target.backend.name
    with torch.cuda.stream(torch.cuda.Stream(device)) if target.is_gpu else contextlib.nullcontext():
        A, Z = (torch.tensor(CPU.asarray(array), device=device) * 1 for array in (problem.A, problem.Z))
        result = project(A, Z)
        require_planted(problem, result, result.coefficients)
        found = importlib.import_module("gpuproj.torch").project(A, Z.requires_grad_())
        (found.point**2).sum().backward()
        require_planted(problem, found, found.coefficients.detach().cpu().numpy())
        if not torch.allclose(Z.grad, 2 * found.point):
            raise Wrong("the gradient of the projection's squared length is not twice the projection")


def items(target: Target) -> Iterator[Item]:
    if target.is_gpu:
        yield Item("a cone on three streams", partial(_on_streams, target))
        yield Item("arrays from the host", partial(_from_the_host, target))
        yield Item("a pool smaller than the batch", partial(_in_a_small_pool, target))
        yield Item("a pool that holds most of the device", partial(_in_a_pool_that_holds_the_device, target))
    yield Item("PyTorch's tensors", partial(_with_tensors, target))
