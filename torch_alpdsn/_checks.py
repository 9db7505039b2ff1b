"""Argument checks that operators, functions and problems share."""

import numbers
from collections.abc import Collection
from typing import Any

import numpy as np
import torch
from torch import Tensor

from .kernels.layout import broadcasts


def as_tensor(name: str, value: Any) -> Tensor:
    """A tensor as it is; arrays and lists as CPU tensors, at full precision."""
    if isinstance(value, Tensor):
        return value
    try:
        array = np.array(value)
        return torch.from_numpy(array.astype(array.dtype.newbyteorder("="), copy=False))
    except (TypeError, ValueError) as error:
        raise TypeError(
            f"{name} must be a tensor or an array of numbers, got {type(value).__name__}."
        ) from error


def one_of(name: str, value: Any, choices: Collection[str]) -> None:
    if not isinstance(value, str) or value not in choices:
        raise ValueError(f"{name}={value!r} is unknown. Choose one of {', '.join(choices)}.")


def whole_number(name: str, value: Any, least: int) -> int:
    if isinstance(value, bool) or not isinstance(value, numbers.Integral) or int(value) < least:
        raise ValueError(f"{name} must be a whole number of at least {least}, got {value!r}.")
    return int(value)


def positive(name: str, value: Any) -> float:
    if isinstance(value, Tensor) and value.numel() == 1:
        value = value.item()
    if not isinstance(value, numbers.Real) or not 0 < float(value) < float("inf"):
        raise ValueError(f"{name} must be a positive, finite number, got {value!r}.")
    return float(value)


def require_broadcast(name: str, value: Tensor, target: tuple[int, ...]) -> None:
    if not broadcasts(tuple(value.shape), target):
        per_sample = (target[0],) + (1,) * (len(target) - 1)
        raise ValueError(
            f"{name} of shape {tuple(value.shape)} does not broadcast against {tuple(target)}. "
            f"Give it that shape, with 1 where it is shared, such as {per_sample}."
        )
