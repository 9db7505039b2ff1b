"""Filtered back-projection."""

import math

import torch
from torch import Tensor

from .._checks import one_of
from ..kernels.projection import smear
from .radon import Radon

# A gap between views of more than this many mean gaps is a missing wedge, which stays empty.
_WIDEST_GAP = 4


def _ramp(sinogram: Tensor, window: str) -> Tensor:
    detectors = sinogram.shape[-1]
    length = 2 ** max(6, (2 * detectors - 1).bit_length())
    k = torch.arange(length, dtype=sinogram.dtype, device=sinogram.device)
    k = torch.minimum(k, length - k)
    taps = (k == 0) / 4 - (k % 2) / (math.pi * k.clamp(min=1)) ** 2
    gain = torch.fft.rfft(taps).real
    if window == "hann":
        gain = gain * (math.pi * k[: len(gain)] / length).cos() ** 2
    return torch.fft.irfft(torch.fft.rfft(sinogram, length) * gain, length)[..., :detectors]


def _shares(degrees: Tensor, period: float) -> Tensor:
    """The angle that each view stands for, scaled so that a full scan sums to pi."""
    ordered, order = (degrees % period).sort()
    gaps = torch.diff(ordered, append=ordered[:1] + period)
    gaps = gaps.clamp(max=_WIDEST_GAP * period / len(degrees))
    return ((gaps + gaps.roll(1)) * (math.pi / (2 * period)))[order.argsort()]


def fbp(sinogram: Tensor, scan: Radon, window: str = "ramp") -> Tensor:
    """Reconstruct ``(B, C, angles, detectors)`` directly; ``window="hann"`` damps noise.

    Unevenly spaced views are weighted by the angle they cover. A fan beam needs a full turn.
    """
    one_of("window", window, ("ramp", "hann"))
    if not isinstance(scan, Radon):
        raise TypeError(f"scan must be an op.Radon or op.FanBeam, got {type(scan).__name__}.")
    scan.input_shape(tuple(sinogram.shape))
    views = sinogram if sinogram.is_floating_point() else sinogram.to(torch.get_default_dtype())
    geometry = scan.geometry(views.device)
    shares = _shares(scan.angles.to(views), 360 if geometry.divergence else 180)
    slant = (1 + (geometry.offsets() * geometry.divergence) ** 2).rsqrt().to(views.dtype)
    return smear(_ramp(views * slant, window) * shares[:, None] / geometry.pitch, *geometry)
