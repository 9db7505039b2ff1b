"""Filtered back-projection."""

import torch
from torch import Tensor

from .._checks import one_of
from .radon import Radon


def fbp(sinogram: Tensor, scan: Radon, window: str = "ramp") -> Tensor:
    """Reconstruct ``(B, C, angles, detectors)`` directly; ``window="hann"`` damps noise.

    Unevenly spaced views are weighted by the angle they cover. Fan and cone beams need a full turn;
    for a cone, this is the method of Feldkamp, Davis and Kress.
    """
    one_of("window", window, ("ramp", "hann"))
    if not isinstance(scan, Radon):
        raise TypeError(
            f"scan must be an op.Radon, op.FanBeam or op.ConeBeam, got {type(scan).__name__}."
        )
    scan.input_shape(tuple(sinogram.shape))
    views = sinogram if sinogram.is_floating_point() else sinogram.to(torch.get_default_dtype())
    return scan.filtered_backprojection(views, window)
