"""Makes a second derivative an error.

PyTorch's `once_differentiable` raises only if the incoming gradient needs gradients. Otherwise it counts the
derivative as zero without a word.
"""

from __future__ import annotations

import functools
from collections.abc import Callable
from typing import Any, NoReturn, TypeAlias

import torch
from torch import Tensor

Gradients: TypeAlias = "tuple[Tensor | None, ...]"


class _DeadEnd(torch.autograd.Function):
    @staticmethod
    def forward(context: object, gradient: Tensor, *sources: Tensor | None) -> Tensor:
        return gradient.clone()

    @staticmethod
    def backward(context: object, *incoming: Tensor) -> NoReturn:
        raise RuntimeError("gpuproj.torch has no second derivatives")


def only(backward: Callable[..., Gradients]) -> Callable[..., Gradients]:
    @functools.wraps(backward)
    def guarded(context: Any, *incoming: Tensor | None) -> Gradients:  # noqa: ANN401 - PyTorch's has no type
        with torch.no_grad():
            gradients = backward(context, *incoming)
        if not torch.is_grad_enabled():
            return gradients
        sources = *context.saved_tensors, *incoming
        return tuple(None if gradient is None else _DeadEnd.apply(gradient, *sources) for gradient in gradients)

    return guarded
