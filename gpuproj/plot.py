"""Pictures of convergence, and of cones in two or three dimensions. They need the `plot` extra.

Examples
--------
>>> gpuproj.plot.cone([[2, 1], [1, 2]]).figure.savefig("cone.png")
"""

from __future__ import annotations

import itertools
import warnings
from collections.abc import Sequence

import numpy as np

from .inputs.types import ArrayInput, MatrixInput

try:
    import matplotlib.pyplot as plt
except ImportError as error:
    raise ImportError('gpuproj.plot needs Matplotlib: install the "plot" extra, or pip install matplotlib') from error
from matplotlib.axes import Axes
from matplotlib.ticker import MaxNLocator
from mpl_toolkits.mplot3d import Axes3D
from mpl_toolkits.mplot3d.art3d import Poly3DCollection

from . import paper
from ._errors import ConvergenceWarning
from ._project import project
from .backends import CPU
from .inputs import arrays, call, labelled
from .inputs.alignment import Alignment
from .inputs.options import Options, check_count

__all__ = ["cone", "convergence"]

_FLOOR = 1e-16  # the lowest error that is drawn
_CONVERGED, _DIVERGED = 50 * _FLOOR, 1e6  # errors at which a curve ends, since the rest shows nothing
_THROUGH_ORIGIN = 1e-9  # of the radius: a chord this near the origin joins opposite rays, which span no sector


def _host(value: object, name: str) -> np.ndarray:
    return CPU.asarray(arrays.real_array(value, name), "float64")


def _aligned(A: object, z: object) -> tuple[np.ndarray, np.ndarray]:
    given = Alignment(labelled.unwrapped(A), z)
    return given.matrix, given.points


def _draw_printed(ax: Axes, A: np.ndarray, z: np.ndarray, method: str, steps: int) -> None:
    x = project(A, z).coefficients
    u = x - A.T @ (A @ x - z)
    with np.errstate(all="ignore"), warnings.catch_warnings(action="ignore", category=ConvergenceWarning):  # it shows
        errors = [np.linalg.norm(u - x) for x in itertools.islice(paper.iterates(A, z, method), steps)]
    relative = np.array([np.linalg.norm(u), *errors]) / (np.linalg.norm(u) or 1)
    last = int(np.argmax(np.append((relative[:-1] < _CONVERGED) | (relative[:-1] > _DIVERGED), True)))
    (line,) = ax.semilogy(np.maximum(relative[: last + 1], _FLOOR), "o-", markersize=3, label=method)
    if method != "newton" and (factor := paper.contraction_factor(A, method)) < 1:
        bound = paper.rate_bound(factor, 1.0, np.arange(last + 1))
        label = f"{method} bound ({11 if method == 'picard' else 16}), rate {factor:.3g}"
        ax.semilogy(np.maximum(bound, _FLOOR), "--", color=line.get_color(), linewidth=1, label=label)


def _draw_tuned(ax: Axes, A: MatrixInput, z: np.ndarray, method: str, steps: int) -> None:
    residuals: list[float] = []
    options = Options(method, max_iter=steps, callback=lambda state: residuals.append(float(state.residual)))
    call.solve(call.PROJECT, A, z, options)
    ax.semilogy(range(1, len(residuals) + 1), np.maximum(residuals, _FLOOR), "o-", markersize=3, label=method)


def convergence(
    A: MatrixInput,
    z: ArrayInput,
    methods: str | Sequence[str] = ("picard", "picard2", "newton"),
    *,
    steps: int = 50,
    tuned: bool = False,
    ax: Axes | None = None,
) -> Axes:
    """Plot how the methods converge on one point, and return the Axes.

    Parameters
    ----------
    A : (m, n) array
    z : (m,) array
    methods : str or sequence of str
    steps : int
        The most steps to draw.
    tuned : bool
        False draws the error of the paper's sequences from zero, with its bounds (11) and (16) where they hold.
        True draws the KKT residual of the methods as `project` runs them.
    ax : matplotlib Axes, optional

    Examples
    --------
    >>> ax = gpuproj.plot.convergence([[1, 0.1], [0, 1]], [1, 2])
    >>> ax.figure.savefig("convergence.png")
    """
    A, z = _aligned(A, z)
    z, steps = _host(z, "z"), check_count(steps, "steps")
    if z.ndim != 1:
        raise ValueError(f"z must be one point, of shape (m,), but has shape {z.shape}")
    ax = ax or plt.subplots(layout="constrained")[1]
    for method in [methods] if isinstance(methods, str) else methods:
        if tuned:
            _draw_tuned(ax, A, z, method, steps)
        else:
            _draw_printed(ax, _host(A, "A"), z, method, steps)
    ax.set(xlabel="iteration $k$", ylabel="KKT residual" if tuned else r"$\|u - x_k\| \,/\, \|u\|$")
    ax.xaxis.set_major_locator(MaxNLocator(integer=True))
    ax.grid(alpha=0.3)
    ax.legend(loc="upper left", bbox_to_anchor=(1, 1), frameon=False)  # the curves may cross any corner
    return ax


def _draw_faces(ax: Axes, rays: np.ndarray) -> None:
    """Shade the sector between each pair of rays. Together they cover the cone in 2-D, and its faces in 3-D."""
    shares, radius = np.linspace(0, 1, 40)[:, None], np.linalg.norm(rays[0])
    for first, second in itertools.combinations(rays, 2):
        arc = first + shares * (second - first)
        lengths = np.linalg.norm(arc, axis=1, keepdims=True)
        if lengths.min() < _THROUGH_ORIGIN * radius or np.allclose(first, -second):
            continue
        sector = np.vstack([0 * first, radius * arc / lengths])
        if not isinstance(ax, Axes3D):
            ax.fill(*sector.T, color="#d6e6f4", linewidth=0, zorder=0)
        else:
            ax.add_collection3d(Poly3DCollection([sector], facecolor="C0", alpha=0.15, linewidth=0))


def cone(A: ArrayInput, z: ArrayInput | None = None, *, ax: Axes | None = None) -> Axes:
    """Draw a cone in two or three dimensions, with points and their projections, and return the Axes.

    Parameters
    ----------
    A : (2, n) or (3, n) array
    z : (m,) or (..., m) array, optional
    ax : matplotlib Axes, optional
        For three dimensions it must have ``projection="3d"``.

    Examples
    --------
    >>> ax = gpuproj.plot.cone([[2, 1], [1, 2]], [[2, -1], [-1, 1]])
    >>> ax.figure.savefig("cone.png")
    """
    A, z = _aligned(A, z)
    A = _host(A, "A")
    if A.ndim != 2 or len(A) not in (2, 3):
        raise ValueError(f"A must have 2 or 3 rows to be drawn, but has shape {A.shape}")
    m = len(A)
    z = np.empty((0, m)) if z is None else _host(z, "z")
    nearest, points = project(A, z).point.reshape(-1, m), z.reshape(-1, m)
    ax = ax or plt.figure(layout="constrained").add_subplot(projection="3d" if m == 3 else None)
    if (m == 3) != (ax.name == "3d"):
        raise ValueError(f"ax must be {m}-D to match A")

    lengths = np.linalg.norm(A, axis=0)
    radius = 1.15 * np.linalg.norm(points, axis=1).max(initial=0) or 1.0
    rays = radius * (A[:, lengths > 0] / lengths[lengths > 0]).T
    if len(rays):
        _draw_faces(ax, rays)
    for i, ray in enumerate(rays):
        ax.plot(*np.array([0 * ray, ray]).T, color="C0", label=None if i else "generators")
    for pair in np.stack([points, nearest], axis=2):
        ax.plot(*pair, ":", color="0.4", linewidth=1)
    if len(points):
        ax.plot(*points.T, "o", color="C1", label="points")
        ax.plot(*nearest.T, "x", color="k", label="projections")
    ax.set_aspect("equal")
    if len(rays) or len(points):
        ax.legend(loc="lower center", bbox_to_anchor=(0.5, 1), ncols=3, frameon=False)
    return ax
