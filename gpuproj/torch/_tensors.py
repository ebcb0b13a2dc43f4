"""Passes tensors to the solvers and back, without copying them."""

from __future__ import annotations

import contextlib
from contextlib import AbstractContextManager
from typing import Any

import numpy as np
import torch
from torch import Tensor

from ..backends import foreign, home_of
from ..backends.types import Array
from ..inputs import arrays, labelled, tables


def device_of(**arguments: object) -> torch.device:
    """As in PyTorch itself, a single number on the CPU may go with tensors on a GPU."""
    tensors = {name: value for name, value in arguments.items() if isinstance(value, Tensor)}
    devices = {name: value.device for name, value in tensors.items() if value.ndim or value.device.type != "cpu"}
    if len(set(devices.values())) > 1:
        places = ", ".join(f"{name} is on {device}" for name, device in devices.items())
        raise ValueError(f"the tensors must be on one device, but {places}")
    name, device = next(iter(devices.items()), ("", torch.device("cpu")))
    if device.type not in ("cpu", "cuda"):
        raise ValueError(f"{name} must be on the CPU or a CUDA device, but is on {device}")
    return device


def as_tensor(value: object, name: str, device: torch.device) -> Tensor:
    is_sparse = value.layout != torch.strided if isinstance(value, Tensor) else arrays.is_sparse(value)
    if is_sparse or arrays.is_linear_operator(value):
        raise TypeError(f"{name} must be dense in gpuproj.torch; the functions of gpuproj itself take other matrices")
    if tables.label_places(value) if tables.is_table(value) else labelled.any_has_labels(value):
        raise TypeError(f"{name} has labels, which tensors cannot be matched to: put it in order, and pass its values")
    if isinstance(value, Tensor):
        tensor: Tensor = value
    else:
        array = arrays.real_array(value, name)
        tensor = from_array(array.astype(array.dtype.newbyteorder("=")))  # a copy, which the caller cannot change
    is_half = tensor.dtype in (torch.float16, torch.bfloat16)
    return tensor.to(device, torch.float32 if is_half else tensor.dtype)


def as_array(tensor: Tensor, name: str) -> Array:
    plain = tensor.detach().resolve_conj().resolve_neg()
    return arrays.real_array(plain if plain.is_cuda else plain.numpy(), name)


def from_array(array: Array | np.generic) -> Tensor:
    array = home_of(array).xp.asarray(array)
    return torch.from_numpy(array) if isinstance(array, np.ndarray) else torch.from_dlpack(array)


def on_stream(device: torch.device) -> AbstractContextManager[Any]:
    """With one stream for both libraries, neither reuses memory that the other still has work queued on."""
    if device.type != "cuda":
        return contextlib.nullcontext()
    return foreign.on_stream(device.index, torch.cuda.current_stream(device).cuda_stream)
