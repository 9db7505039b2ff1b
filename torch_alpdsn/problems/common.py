"""What the four calls share: their options, and the precision of their data."""

from collections.abc import Callable, Mapping
from typing import Any, TypedDict

import torch
from torch import Tensor

from .._checks import as_tensor
from ..solvers.method import Iterate
from ..solvers.result import Result


class Options(TypedDict, total=False):
    """The keyword arguments that every call takes; docs/solving.md describes them."""

    tol: float | None
    max_iter: int | None
    max_time: float | None
    method: str
    method_options: Mapping[str, Any] | None
    warm_start: Result | Iterate | Tensor | None
    callback: Callable[[Result], Any] | None
    progress: bool
    compile: bool
    backward_tol: float | None
    backward_max_iter: int | None


def working_data(name: str, data: Any) -> tuple[Tensor, torch.dtype]:
    """The data in the precision to solve in, and the dtype to return.

    Integers are solved on their own scale: in float32 up to 16 bits, else in float64.
    """
    data = as_tensor(name, data)
    data = data.to_dense() if data.layout != torch.strided else data
    if data.ndim < 2 or not data.numel():
        raise ValueError(
            f"{name} has shape {tuple(data.shape)}. Give a non-empty batch: dimension 0 counts the "
            "samples, so one sample x is x[None]."
        )
    if data.dtype in (torch.float32, torch.float64, torch.complex64, torch.complex128):
        return data, data.dtype
    if data.is_floating_point():
        return data.float(), data.dtype
    wide = data.dtype.itemsize > 2 and data.device.type != "mps"
    data = data.to(torch.float64 if wide else torch.float32)
    return data, data.dtype
