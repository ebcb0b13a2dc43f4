"""The gradients of a least-squares fit, of which a projection is one.

They come from the conditions that the solution meets, and not from the steps that found it.
"""

from __future__ import annotations

import math
from collections.abc import Mapping
from typing import Any, NamedTuple

import torch
from torch import Tensor

from . import _face, _first_order

# A distance of so many roundings of z is zero: z is inside the cone, and what is left over has no direction.
_ROUNDINGS_OF_ZERO = 16


class Terms(NamedTuple):
    """The arguments of `solve_lsq`. None stands for one that was left out."""

    A: Tensor
    z: Tensor
    lower: Any = None
    upper: Any = None
    weights: Any = None
    total: Any = None
    ridge: Any = None
    l1: Any = None
    penalty: Any = None
    C: Any = None
    C_lower: Any = None
    C_upper: Any = None
    multipliers: Any = None
    """Those of the solution."""


def _times(A: Tensor, x: Tensor) -> Tensor:
    return torch.einsum("...mn,...n->...m", A, x)


def _transpose_times(A: Tensor, y: Tensor) -> Tensor:
    return torch.einsum("...mn,...m->...n", A, y)


def _filled(terms: Terms, is_void: Tensor) -> Terms:
    """Put in the defaults, and give the weight zero to what is missing. Weights that all points share stay so."""
    defaults = {"lower": 0, "upper": math.inf, "ridge": 0, "l1": 0}
    missing = {name: terms.z.new_tensor(value) for name, value in defaults.items() if getattr(terms, name) is None}
    terms, is_gap = terms._replace(**missing), terms.z.isnan()
    if terms.multipliers is not None:
        terms = terms._replace(multipliers=torch.where(is_void, 0, terms.multipliers))
    if not is_gap.any():
        return terms
    weights = torch.where(is_gap | is_void, 0, terms.z.new_ones(()) if terms.weights is None else terms.weights)
    return terms._replace(z=torch.where(is_gap, 0, terms.z), weights=weights)


def _with_penalty_as_rows(terms: Terms) -> Terms:
    """The ridge becomes their weight."""
    A, z, ridge, L = terms.A, terms.z, terms.ridge, terms.penalty
    L = torch.diag(L) if L.ndim == 1 else L
    weights = z.new_ones(()) if terms.weights is None else terms.weights
    lead = torch.broadcast_shapes(weights.shape[:-1], ridge.shape)
    return terms._replace(
        A=torch.cat([A, L.expand(*A.shape[:-2], *L.shape)], dim=-2),
        z=torch.cat([z, z.new_zeros(*z.shape[:-1], len(L))], dim=-1),
        weights=torch.cat([weights.expand(*lead, z.shape[-1]), ridge[..., None].expand(*lead, len(L))], dim=-1),
        ridge=z.new_zeros(()),
        penalty=L,
    )


def _weighted(terms: Terms, rows: Tensor) -> Tensor:
    return rows if terms.weights is None else terms.weights * rows


def _output(name: str, terms: Terms, x: Tensor, precision: float) -> Tensor:
    """Return a field of the result, as far as its gradient goes."""
    if name == "x":
        return x
    point = _times(terms.A, x)
    if name in ("point", "polar"):
        return point if name == "point" else terms.z - point
    squares = _weighted(terms, (terms.z - point).square())
    if name == "objective":
        return (squares.sum(-1) + terms.ridge * x.square().sum(-1)) / 2 + terms.l1 * x.sum(-1)
    squares = squares[..., : squares.shape[-1] - (0 if terms.penalty is None else len(terms.penalty))].sum(-1)
    is_zero = squares <= (_ROUNDINGS_OF_ZERO * precision) ** 2 * _weighted(terms, terms.z.square()).sum(-1)
    return torch.where(is_zero, 1, squares).sqrt()  # the distance; a constant has no gradient


def _pulled_back(terms: Terms, rows: Tensor, x: Tensor) -> Tensor:
    """Return A'W rows + ridge x."""
    return _transpose_times(terms.A, _weighted(terms, rows)) + terms.ridge[..., None] * x


def _mean(values: Tensor, shares: Tensor) -> Tensor:
    total = shares.sum(-1, keepdim=True)
    return (values * shares).sum(-1, keepdim=True) / torch.where(total > 0, total, 1)


def _at_bounds(terms: Terms, weights: Tensor, x: Tensor, slope: Tensor) -> tuple[Tensor, Tensor]:
    """Return which coefficients are held by their lower bound, and which by their upper one.

    One that rounding or the tolerance has left beside a bound is on it if a step down its slope would cross it.
    """
    room = torch.minimum(x - terms.lower, terms.upper - x).clamp(min=0)
    if terms.total is not None:  # on the face, the slope is the same everywhere
        slope = slope - _mean(slope, torch.minimum(room, x.abs().sum(-1, keepdim=True) + 1))
    curvature = _transpose_times(terms.A.square(), weights) + terms.ridge[..., None]
    stepped = x - slope / torch.where(curvature > 0, curvature, 1)
    is_fixed = terms.lower == terms.upper
    at_lower = torch.where(is_fixed, slope >= 0, torch.minimum(x, stepped) <= terms.lower)
    at_upper = ~at_lower & (is_fixed | (torch.maximum(x, stepped) >= terms.upper))
    return at_lower, at_upper


def _held_rows(terms: Terms, x: Tensor) -> tuple[Tensor, Tensor] | None:
    """Return the rows that are on their limits, with that of a total, and those limits. Zeros pad them."""
    batch, n, rows, limits = x.shape[:-1], x.shape[-1], [], []
    if terms.total is not None:
        rows.append(x.new_ones(*batch, 1, n))
        limits.append(terms.total.expand(batch)[..., None])
    if terms.C is not None and terms.multipliers.numel():
        y = terms.multipliers
        is_held = (y != 0) | (terms.C_lower == terms.C_upper)
        order = torch.argsort(is_held.to(torch.int8), descending=True, stable=True)[..., : int(is_held.sum(-1).max())]
        is_kept, limit = is_held.gather(-1, order), torch.where(y < 0, terms.C_upper, terms.C_lower).gather(-1, order)
        C = terms.C[order] if terms.C.ndim == 2 else terms.C.expand(*y.shape, n).take_along_dim(order[..., None], -2)
        rows.append(C * is_kept[..., None])
        limits.append(torch.where(is_kept, limit, 0))
    return (torch.cat(rows, dim=-2), torch.cat(limits, dim=-1)) if sum(part.shape[-1] for part in limits) else None


def _through_solution(terms: Terms, x: Tensor, gradient: Tensor, is_void: Tensor) -> Tensor:
    """Return a sum that moves with the terms as gradient . x does when x follows them."""
    slope = _pulled_back(terms, _times(terms.A, x) - terms.z, x) + terms.l1[..., None]  # of the objective
    if terms.C is not None:
        slope = slope - _transpose_times(terms.C, terms.multipliers)
    normals, limits = _held_rows(terms, x) or (None, None)
    with torch.no_grad():
        weights = _weighted(terms, x.new_ones(terms.A.shape[-2]))
        at_lower, at_upper = _at_bounds(terms, weights, x, slope)
        is_free = ~(at_lower | at_upper | is_void)
        v = _face.solve(terms.A, weights, terms.ridge, is_free, gradient, normals)
    moved = -(v * slope).sum()
    if not any(term is not None and term.requires_grad for term in (terms.lower, terms.upper, normals, limits)):
        return moved
    # The held rows and the bounds take up the part of the gradient that the face does not.
    rest = (gradient - _pulled_back(terms, _times(terms.A, v), v)).detach()
    if normals is not None and limits is not None:
        shares = _face.shares(normals.detach(), is_free, rest)
        moved, rest = (
            moved + (shares * (limits - _times(normals, x))).sum(),
            rest - _transpose_times(normals.detach(), shares),
        )
    return moved + (rest * torch.where(at_lower, terms.lower, torch.where(at_upper, terms.upper, 0))).sum()


class Attach(torch.autograd.Function):
    """Joins the fields of a finished fit, named as in `_output` and with x first, to the graph of its terms."""

    @staticmethod
    def forward(context: Any, fields: Mapping[str, Tensor], *terms: Tensor | None) -> tuple[Tensor, ...]:  # noqa: ANN401
        context.names = list(fields)
        context.set_materialize_grads(False)
        context.save_for_backward(fields["x"], *terms)
        return tuple(fields.values())

    @staticmethod
    @_first_order.only
    def backward(context: Any, *incoming: Tensor | None) -> tuple[Tensor | None, ...]:  # noqa: ANN401
        solution, *saved = context.saved_tensors
        is_needed = context.needs_input_grad[1:]
        if all(gradient is None for gradient in incoming):
            return (None,) * (1 + len(saved))
        is_void = solution.isnan().any(-1, keepdim=True)
        x = torch.where(is_void, 0, solution.detach().double()).requires_grad_()
        leaves: list[Any] = [
            None if term is None else term.detach().double().requires_grad_(needed)
            for term, needed in zip(saved, is_needed, strict=True)
        ]
        with torch.enable_grad():
            terms = _filled(Terms(*leaves), is_void)
            terms = terms if terms.penalty is None else _with_penalty_as_rows(terms)
            precision, direct = torch.finfo(solution.dtype).eps, x.new_zeros(())
            for name, gradient in zip(context.names, incoming, strict=True):
                if gradient is not None:
                    mask = is_void if gradient.ndim == is_void.ndim else is_void[..., 0]
                    direct = direct + (torch.where(mask, 0, gradient) * _output(name, terms, x, precision)).sum()
            (of_x,) = torch.autograd.grad(direct, x, retain_graph=True)
            whole = direct + _through_solution(terms, x.detach(), of_x, is_void)
        wanted = [leaf for leaf, needed in zip(leaves, is_needed, strict=True) if needed]
        found = iter(torch.autograd.grad(whole, wanted, materialize_grads=True))
        return None, *(next(found) if needed else None for needed in is_needed)
