"""The gradients of an isotonic regression, in which each block of equal values is a weighted mean."""

from __future__ import annotations

from typing import Any

import torch
from torch import Tensor

from . import _first_order


def _block_sums(values: Tensor, block_of: Tensor) -> Tensor:
    """Return the sum of its block for each entry."""
    return torch.zeros_like(values).scatter_add(-1, block_of, values).gather(-1, block_of)


class Attach(torch.autograd.Function):
    """Joins a finished fit, which comes in a tuple so that it is no input, to the graph of y and the weights."""

    @staticmethod
    def forward(context: Any, fit: tuple[Tensor], y: Tensor, weights: Tensor) -> Tensor:  # noqa: ANN401
        context.save_for_backward(fit[0], y, weights)
        return fit[0]

    @staticmethod
    @_first_order.only
    def backward(context: Any, gradient: Tensor) -> tuple[None, Tensor, Tensor]:  # noqa: ANN401
        x, y, weights = (tensor.double() for tensor in context.saved_tensors)
        block_of = (x != torch.cat([x[..., :1], x[..., :-1]], dim=-1)).cumsum(-1)
        of_mean = _block_sums(gradient.double(), block_of) / _block_sums(weights.expand_as(x), block_of)
        return None, (of_mean * weights).sum_to_size(y.shape), (of_mean * (y - x)).sum_to_size(weights.shape)
