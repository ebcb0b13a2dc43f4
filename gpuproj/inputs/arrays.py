"""Turns what users pass into arrays, or says what is wrong with it."""

from __future__ import annotations

import copy
import math
import numbers
import sys
from typing import TYPE_CHECKING, Any, TypeGuard, TypeVar, cast

import numpy as np

from .. import backends
from .._results import LSQResult, QPResult
from ..backends import foreign, imported
from ..backends.base import Backend
from ..backends.finite import check_finite, not_finite_sparse
from ..backends.tuning import SMALL_CALL_ENTRIES
from ..backends.types import Array, LinearOperator, Matrix, SparseMatrix, check_real, is_single
from ..problem.generators import DenseGenerators, Generators, MatrixFreeGenerators, SparseGenerators, StackedGenerators
from ..problem.judge import SPECTRUM_UP_TO
from ..problem.quadratic import DenseQuadratic, MatrixFreeQuadratic, SparseQuadratic, StackedQuadratic
from ..problem.sparse_points import SparsePoints
from . import tables

if TYPE_CHECKING:
    import dask.array

T = TypeVar("T")


def is_sparse(value: object) -> TypeGuard[SparseMatrix]:
    modules = "scipy.sparse", "cupyx.scipy.sparse"
    return any(imported.is_instance(value, module, "sparray", "spmatrix") for module in modules)


def is_linear_operator(value: object) -> TypeGuard[LinearOperator]:
    return all(hasattr(value, name) for name in ("matvec", "rmatvec", "shape"))


def is_dask(value: object) -> TypeGuard[dask.array.Array]:
    return type(value) is not np.ndarray and imported.is_instance(value, "dask.array", "Array")


def has_masked_rows(value: object) -> bool:
    rows = value if isinstance(value, list | tuple) else [value]
    return any(issubclass(kind, np.ma.MaskedArray) for kind in set(map(type, rows))) and any(map(np.ma.is_masked, rows))


def _host_array(value: object, name: str) -> Array:
    if has_masked_rows(value):
        raise ValueError(f"{name} has masked entries: fill or remove them first")
    if hasattr(value, "__dlpack__") and not hasattr(value, "__array__"):
        return np.from_dlpack(value)
    try:
        array = tables.numbers(value) if tables.is_table(value) else np.asarray(value)
    except ValueError as error:
        raise ValueError(f"{name} is not a rectangular array: {error}") from None
    except RuntimeError as error:  # PyTorch's, for a list of tensors
        if "requires grad" not in str(error):
            raise
        raise TypeError(f"{name} holds tensors that need gradients: stack them, and use gpuproj.torch") from None
    if array.dtype != object:
        return array
    for item in array.flat:  # astype would read the text "1" as a number and None as NaN
        if not isinstance(item, numbers.Number | np.bool_) or isinstance(item, complex | np.complexfloating):
            raise TypeError(f"{name} must hold real numbers, but holds {item!r:.60} ({type(item).__name__})")
    try:
        return array.astype(np.float64)
    except OverflowError:
        raise ValueError(f"{name} holds a number too large for float64") from None


def _without_graph(tensor: Any, name: str) -> object:  # noqa: ANN401 - PyTorch is not imported
    if sys.modules["torch"].is_grad_enabled():
        raise TypeError(
            f"{name} is a tensor that needs gradients, which this function would lose: use project, solve_lsq or "
            "isotonic_regression from gpuproj.torch, or pass the tensor's detach()"
        )
    return tensor.detach()


def _needs_gradients(value: object) -> bool:
    return imported.is_instance(value, "torch", "Tensor") and value.requires_grad  # type: ignore[attr-defined]


def real_array(value: object, name: str) -> Array:
    """Return a NumPy or CuPy array of real numbers, without a copy where possible. Finiteness is checked later."""
    if type(value) is np.ndarray and value.dtype != object:
        array = value
    elif is_sparse(value):
        raise TypeError(f"{name} must be a dense array, not a sparse one: call its toarray()")
    else:
        value = _without_graph(value, name) if _needs_gradients(value) else value
        on_device = foreign.device_array(value)
        array = _host_array(value, name) if on_device is None else on_device
    check_real(array.dtype, name)
    return array


def unlisted(value: T, name: str) -> T | Array:
    """Return a list or tuple as an array, and anything else as it is."""
    return real_array(value, name) if type(value) is list or type(value) is tuple else value


def dense_if_small(value: object, name: str) -> object:
    """Write out one of SciPy's sparse matrices, if it is so small that any solve would."""
    if not imported.is_instance(value, "scipy.sparse", "sparray", "spmatrix"):
        return value
    shape = cast(SparseMatrix, value).shape
    is_small = math.prod(shape) <= SMALL_CALL_ENTRIES and shape[-1] <= SPECTRUM_UP_TO
    if not (is_small and getattr(value, "dtype", None) == np.float64):
        return value
    return cast(SparseMatrix, matrix(value, name, allows_stack=True)).toarray()


def _unwrapped(value: object) -> object:
    """Return the matrix inside what `aslinearoperator` made of one, since its entries allow stronger methods."""
    kind = type(value)
    if kind.__name__ == "MatrixLinearOperator" and kind.__module__.startswith(("scipy.", "cupyx.")):
        inner = getattr(value, "A", None)
        if is_sparse(inner) or isinstance(inner, backends.home_of(inner).xp.ndarray):
            return inner
    return value


def _check_indices(value: Any, name: str) -> None:  # noqa: ANN401 - SciPy may not be imported
    """SciPy builds a matrix from its parts without checking them, and compiled code would read out of bounds."""
    if not imported.is_instance(value, "scipy.sparse", "sparray", "spmatrix"):
        return
    try:
        if hasattr(value, "check_format"):
            copy.copy(value).check_format(full_check=True)  # it may replace the parts
        elif value.format == "coo":
            type(value)((value.data, value.coords), value.shape)
    except ValueError as error:
        raise ValueError(f"{name} is not a valid sparse matrix: {error}") from None


def matrix(value: object, name: str = "A", allows_stack: bool = False) -> Matrix:
    """Return a 2-D array, a sparse matrix or a LinearOperator; or, if that is allowed, a stack of arrays."""
    checked: Matrix
    value = _unwrapped(value)
    if type(value) is not np.ndarray and (is_sparse(value) or is_linear_operator(value)):
        checked = value
        check_real(getattr(value, "dtype", None), name)
        _check_indices(value, name)
    else:
        checked = real_array(value, name)
    if len(checked.shape) != 2 and not (allows_stack and len(checked.shape) > 2 and not is_sparse(checked)):
        raise ValueError(
            f"{name} must be a 2-D matrix{' or a dense stack of them' * allows_stack}, but has shape {checked.shape}"
        )
    return checked


def stored_matrix(value: object, name: str) -> Array | SparseMatrix:
    """Return a dense array or a sparse matrix, of any shape, whose entries are finite."""
    value = _unwrapped(value)
    if is_linear_operator(value):
        raise TypeError(f"{name} must be a dense or sparse matrix, not a LinearOperator")
    if not is_sparse(value):
        check_finite(name, array := real_array(value, name))
        return array
    check_real(getattr(value, "dtype", None), name)
    _check_indices(value, name)
    if len(value.shape) == 1:
        return stored_matrix(value.toarray(), name)
    with backends.home_of(value).active():
        if len(value.shape) == 2 and not np.isfinite(cast(Any, value).tocsr().data).all():
            raise not_finite_sparse(name, value)
    return value


def points(value: object, name: str, allows_nan: bool = False) -> Array:
    """Return points as an array. The rows of a sparse matrix stay sparse, and are checked for finiteness at once."""
    if type(value) is SparsePoints:
        return cast(Array, value)
    if type(value) is np.ndarray or not is_sparse(value):
        return real_array(value, name)
    check_real(getattr(value, "dtype", None), name)
    _check_indices(value, name)
    with (home := backends.home_of(value)).active():
        if len(value.shape) != 2:
            return value.toarray()
        rows = cast(Any, value).tocsr()
        entries = home.xp.where(home.xp.isnan(rows.data), 0, rows.data) if allows_nan else rows.data
        if not home.xp.isfinite(entries).all():
            raise not_finite_sparse(name, type(rows)((entries, rows.indices, rows.indptr), rows.shape))
    return cast(Array, SparsePoints(rows))


def written_out(z: object, name: str) -> Array:
    """Return points as a dense array, for the few uses that need all of them at once."""
    array = points(z, name, allows_nan=True)
    if type(array) is SparsePoints:
        backends.home_of(array).require_memory(math.prod(array.shape) * array.dtype.itemsize, f"A dense copy of {name}")
        return array[:]
    return array


def stored_entries(z: Array) -> Array:
    return z.matrix.data if isinstance(z, SparsePoints) else z


def private_copy(A: Matrix, backend: Backend = backends.CPU) -> Matrix:
    """Return a copy that the caller's later changes do not reach. A LinearOperator cannot be copied.

    A dense one on the host is copied to the device that is to use it, in the type that it will use.
    """
    home = backends.home_of(A)
    if not isinstance(A, home.xp.ndarray):
        with home.active():
            return A.copy() if is_sparse(A) else A
    dtype = np.dtype("float32" if is_single(A) else "float64")
    if home is backends.CPU and backend is not home:
        with backend.active():
            backend.require_memory(A.size * dtype.itemsize, "A")
            copy = backend.asarray(A, dtype)
            backend.synchronize()  # another thread may read it on another stream
            return copy
    with home.active():
        home.require_memory(A.nbytes, "A copy of A", "Pass copy=False to do without.")
        return A.copy(order="A")


def generators(value: object) -> Generators:
    """Return A as the kind of generators that it is."""
    return as_generators(matrix(value), (), is_quadratic=False)


def as_generators(A: Matrix, batch: tuple[int, ...], is_quadratic: bool) -> Generators:
    is_quadratic = is_quadratic and math.prod(A.shape) > 0  # an empty Q has nothing to check
    if len(A.shape) > 2:
        stack = cast(Array, A)
        if math.prod(A.shape[:-2]) != 1:
            return (StackedQuadratic if is_quadratic else StackedGenerators)(stack, batch)
        A = stack[(0,) * (stack.ndim - 2)]
    if is_sparse(A):
        return (SparseQuadratic if is_quadratic else SparseGenerators)(A, A.shape)
    if is_linear_operator(A):
        return (MatrixFreeQuadratic if is_quadratic else MatrixFreeGenerators)(A, A.shape)
    return (DenseQuadratic if is_quadratic else DenseGenerators)(A, A.shape)


def check_points(
    shape: tuple[int, ...], matrix_shape: tuple[int, ...], name: str = "z", matrix_name: str = "A"
) -> None:
    m, n = matrix_shape[-2:]
    if shape and shape[-1] == m:
        return
    hint = ""
    if len(shape) >= 2 and shape[-2] == m:
        hint = f" {name} looks transposed: points go in rows, so pass {name}.T."
    elif shape and shape[-1] == n:
        hint = f" {matrix_name} looks transposed: generators go in columns."
    raise ValueError(
        f"{name} must have shape ({m},) or (..., {m}) to match {matrix_name} of shape {matrix_shape}, "
        f"but has shape {shape}.{hint}"
    )


def check_start(given: tuple[int, ...], shape: tuple[int, ...]) -> None:
    if given not in (shape, shape[-1:]):
        allowed = " or ".join(map(str, dict.fromkeys([shape, shape[-1:]])))
        raise ValueError(f"x0 must have shape {allowed}, but has shape {given}")


def coefficients_of(x0: object) -> object:
    """An earlier result stands for its coefficients."""
    return x0.x if isinstance(x0, (LSQResult, QPResult)) else getattr(x0, "coefficients", x0)


def start(x0: object, shape: tuple[int, ...], allows_nan: bool = False) -> Array | None:
    """Return starting coefficients as a row for each point of a result whose coefficients have this shape."""
    if x0 is None:
        return None
    array = real_array(coefficients_of(x0), "x0")
    check_start(array.shape, shape)
    home = backends.home_of(array)
    with home.active():
        if allows_nan:  # as in an earlier result, for the points that had no data
            array = home.xp.where(home.xp.isnan(array), 0, array)
        check_finite("x0", array)
        rows = int(np.prod(shape[:-1]))
        return home.xp.broadcast_to(array, (rows, shape[-1])) if array.ndim == 1 else array.reshape(rows, shape[-1])
