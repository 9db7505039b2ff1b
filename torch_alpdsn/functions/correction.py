"""The rank correction ``F(x)`` of the corrected tensor nuclear norm."""

import torch
from torch import Tensor

from ..linalg import singular
from ..linalg.batch import ratio
from .spectral import Slicing


def _profile(t: Tensor, power: float, knee: float) -> tuple[Tensor, Tensor]:
    """``phi(t) = (1 + e^q) t^q / (t^q + e^q)`` and its derivative."""
    bend = t**power + knee**power
    top = 1 + knee**power
    return top * t**power / bend, top * power * knee**power * t ** (power - 1) / bend**2


def rank_correction(x: Tensor, power: float, knee: float) -> Tensor:
    """``U diag(phi(s / s_max)) V^H`` in each Fourier slice of ``x``, with its exact derivative.

    A slice that is zero up to rounding gives zero.
    """
    slicing = Slicing(x.shape, fourier=True)
    groups = slicing.split(x)
    factors = [singular.factorize(group) for group in groups]
    largest = torch.cat([f.values[..., :1] for f in factors], 1).amax(1, keepdim=True)
    eps = torch.finfo(x.dtype).eps
    corrected = []
    for group, f in zip(groups, factors, strict=True):
        top = f.values[..., :1]
        inverse = ratio(torch.ones_like(top), top * (top > eps**0.75 * largest))
        t = f.values * inverse
        phi, slope = _profile(t, power, knee)
        if not (group.requires_grad and torch.is_grad_enabled()):
            corrected.append(singular.compose(f, phi))
            continue
        # Divided differences of phi, which become its derivative where the values meet.
        a, b, phi_a, phi_b = t[..., None], t[..., None, :], phi[..., None], phi[..., None, :]
        middle = _profile((a + b) / 2, power, knee)[1]
        hermitian = torch.where(
            (a - b).abs() < eps ** (1 / 3) * knee, middle, ratio(phi_a - phi_b, a - b)
        )
        skew = torch.where(a + b > 0, ratio(phi_a + phi_b, a + b), middle)
        rest = torch.where(a > 0, ratio(phi_a, a), slope[..., None])
        change = (group - group.detach()) * inverse[..., None]
        top_change = (f.left[..., :1].mH @ change @ f.right[..., :1, :].mH).real[..., 0]
        value = singular.compose(f, phi - slope * t * top_change)
        corrected.append(value + singular.multiplier(f, hermitian, skew, rest)(change))
    return slicing.join(corrected)
