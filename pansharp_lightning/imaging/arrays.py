"""What lets one formula serve NumPy arrays, which need no torch, and tensors, for GPUs and gradients."""

from collections.abc import Callable
from typing import Any, TypeAlias

import numpy as np

from pansharp_lightning.lazy_torch import Tensor, torch

Values: TypeAlias = Any
"""A NumPy array or a tensor. A function gives the kind that it is given."""


def is_numpy(values: Values) -> bool:
    return isinstance(values, np.ndarray | np.generic)


def library_of(values: Values) -> Any:
    """NumPy or torch, for the functions that both have under one name."""
    return np if is_numpy(values) else torch


def on_cpu(values: Values) -> bool:
    return is_numpy(values) or bool(values.is_cpu)


def to_numpy(values: Values) -> np.ndarray:
    """With no copy, unless they lie on a GPU."""
    return np.asarray(values if is_numpy(values) else values.detach().cpu().numpy())


def like(values: Values, other: Values) -> Values:
    """`values`, or numbers, in the library and the type of `other`, and on its device."""
    if is_numpy(other):
        return np.asarray(values, other.dtype)
    if isinstance(values, torch.Tensor):
        return values.to(other)
    return torch.as_tensor(values, dtype=other.dtype, device=other.device)


def through_torch(function: Callable[[Tensor], Tensor], image: np.ndarray) -> np.ndarray:
    """For what has no compiled loop."""
    return function(torch.from_numpy(np.ascontiguousarray(image))).numpy()
