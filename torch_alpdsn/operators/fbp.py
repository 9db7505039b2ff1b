"""Filtered back-projection."""

import math

import torch
from torch import Tensor
from torch.nn.functional import grid_sample

from .._checks import one_of
from ..linalg.batch import Space, add_all
from .radon import FanBeam, Radon

# Pixels times views that are back-projected at once.
_CHUNK = 2**22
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
    shape = scan.input_shape(tuple(sinogram.shape))
    views = sinogram.flatten(0, -3)
    views = views if views.is_floating_point() else views.to(torch.get_default_dtype())
    across, along, offsets = scan.frame(Space.of(views))
    source, pitch = math.inf, 1.0
    if isinstance(scan, FanBeam):
        source = scan.source_distance
        pitch = scan.detector_spacing * source / (source + scan.detector_distance)
    shares = _shares(scan.angles.to(views), 180 if source == math.inf else 360)
    slant = (1 + (offsets[:, 0] * pitch / source) ** 2).rsqrt()
    filtered = (_ramp(views * slant, window) * shares[:, None] / pitch).transpose(0, 1)[:, :, None]
    axes = [torch.arange(n, dtype=views.dtype, device=views.device) - n // 2 for n in scan.shape]
    pixels = torch.cartesian_prod(*axes).T

    def backproject(rows: Tensor, sideways: Tensor, ahead: Tensor) -> Tensor:
        zoom = 1 / (1 + ahead @ pixels / source)
        position = (2 * (zoom * (sideways @ pixels) / pitch - offsets[0]) + 1) / scan.detectors - 1
        grid = torch.stack([position, torch.zeros_like(position)], -1)
        return (grid_sample(rows, grid, align_corners=False)[:, :, 0] * zoom**2).sum(0)

    width = max(1, _CHUNK // (pixels.shape[1] * len(views)))
    chunks = zip(*(part.split(width) for part in (filtered, across, along)), strict=True)
    return add_all(backproject(*chunk) for chunk in chunks).reshape(shape)
