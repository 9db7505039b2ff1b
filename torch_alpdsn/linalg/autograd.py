"""Reverse-mode differentiation where autograd is switched off."""

import torch
from torch import Tensor

from .batch import Apply


def pullback_in_inference(function: Apply, x: Tensor) -> tuple[Tensor, Apply]:
    """``function(x)`` and its vector-Jacobian product, under ``torch.inference_mode``.

    Before torch 2.12, ``torch.func.vjp`` gives zeros there unless the mode is left first.
    """
    with torch.inference_mode(False), torch.no_grad():
        value, pull, *_ = torch.func.vjp(function, x.clone())

    def product(v: Tensor) -> Tensor:
        with torch.inference_mode(False), torch.no_grad():
            return pull(v.clone())[0]

    return value, product
