"""Parallel-beam and fan-beam CT."""

import math
import warnings
from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor

from .._checks import as_tensor, positive, whole_number
from ..linalg.bases import Basis
from ..linalg.batch import Space, add_all
from . import projector
from .base import Builtin, Map, Shape, Spectrum, complexified, real_space

Projector = projector.SparseProjector | projector.MirroredProjector | projector.ChunkedProjector

# Projecting this many views takes about as long as four fast transforms of the image.
_COSTLY_VIEWS = 30


def _angles(angles: Any) -> Tensor:
    angles = as_tensor("angles", angles)
    if angles.ndim != 1 or not len(angles) or not torch.isfinite(angles).all():
        raise ValueError(
            f"angles must be a non-empty list of finite degrees, got shape {tuple(angles.shape)}. "
            "For n evenly spread views, pass torch.arange(n) * 180 / n."
        )
    span = float(angles.detach().max() - angles.detach().min())
    # Whole numbers are surely degrees; so are a few views that happen to lie close together.
    fractional = angles.is_floating_point() and bool((angles != angles.round()).any())
    if len(angles) >= 4 and fractional and 0 < span <= 2 * math.pi + 1e-3:
        warnings.warn(
            f"angles span only {span:.3g} degrees, which looks like radians. "
            "Convert them with torch.rad2deg.",
            stacklevel=3,
        )
    return angles


class Radon(Builtin):
    """Parallel-beam line integrals in pixel lengths, from images to ``(B, C, angles, detectors)``.

    The conventions are scikit-image's, with its sinogram transposed. ``angles`` are in degrees.
    The rotation centre is pixel ``(H // 2, W // 2)``, and it projects on to detector
    ``detectors // 2 + center_offset``. At 0 degrees the rays run down the columns.
    ``detectors`` defaults to ``ceil(sqrt(2) * max(H, W))``.
    """

    angles: Tensor

    def __init__(
        self,
        shape: int | Sequence[int],
        angles: Tensor | Sequence[float],
        detectors: int | None = None,
        center_offset: float = 0.0,
    ) -> None:
        super().__init__()
        sizes = tuple(shape) if isinstance(shape, Sequence) else (shape, shape)
        if len(sizes) != 2:
            raise ValueError(f"shape must be the image's (H, W), got {shape}.")
        self.shape = tuple(whole_number("shape", size, 1) for size in sizes)
        if detectors is None:
            detectors = math.ceil(math.sqrt(2) * max(self.shape))
        self.detectors = whole_number("detectors", detectors, 1)
        self.center_offset = float(center_offset)
        if not math.isfinite(self.center_offset):
            raise ValueError(f"center_offset must be a finite number, got {center_offset}.")
        self.hold("angles", _angles(angles))
        self._cache: tuple[Tensor, Projector] | None = None

    def extra_repr(self) -> str:
        return f"shape={self.shape}, angles={len(self.angles)}, detectors={self.detectors}"

    def __getstate__(self) -> dict[str, Any]:
        return {**super().__getstate__(), "_cache": None}

    def input_shape(self, output_shape: Shape) -> Shape:
        self.require_dims(output_shape, 3, "(B, C, angles, detectors)")
        expected = (len(self.angles), self.detectors)
        if output_shape[-2:] != expected:
            turned = output_shape[-2:] == expected[::-1]
            raise ValueError(
                f"The sinogram has shape {output_shape}, but this scan has {expected[0]} angles "
                f"and {expected[1]} detectors. "
                + ("Transpose its last two axes." if turned else "Set angles and detectors to fit.")
            )
        return (*output_shape[:-2], *self.shape)

    def frame(self, space: Space) -> tuple[Tensor, Tensor, Tensor]:
        """Unit vectors along the detector and the central ray, and each detector's offset.

        The vectors are ``(angles, 1, 2)`` as (row, column); offsets are ``(detectors, 1)``.
        """
        theta = torch.deg2rad(self.angles.to(space.device, space.dtype))[:, None]
        offsets = torch.arange(self.detectors, dtype=space.dtype, device=space.device)[:, None]
        across = torch.stack([-theta.sin(), theta.cos()], -1)
        along = torch.stack([-theta.cos(), -theta.sin()], -1)
        return across, along, offsets - (self.detectors // 2 + self.center_offset)

    def _rays(self, across: Tensor, along: Tensor, offsets: Tensor) -> tuple[Tensor, Tensor]:
        """In a `frame`, a point of each ray, from the rotation centre, and its direction."""
        return offsets * across, along

    def _mirrors(self) -> bool:
        """Whether the rays at opposite offsets mirror each other, and such pairs occur."""
        return 2 * self.center_offset % 1 == 0

    def _projector(self, space: Space) -> Projector:
        precise = space if space.device.type == "mps" else space._replace(dtype=torch.float64)
        across, along, offsets = self.frame(precise)

        def rays(offsets: Tensor) -> tuple[Tensor, Tensor]:
            point, direction = torch.broadcast_tensors(*self._rays(across, along, offsets))
            point = point + point.new_tensor([size // 2 for size in self.shape])
            return point.flatten(0, 1), direction.flatten(0, 1)

        every, kept, source = rays(offsets), offsets, None
        fixed = not across.requires_grad and space.device.type in ("cpu", "cuda")
        if fixed and self._mirrors():
            kept, source = offsets.abs().unique(return_inverse=True)
        if not fixed or len(across) * len(kept) * max(self.shape) > projector.SPARSE_STEPS:
            return projector.ChunkedProjector(projector.trace(*every), self.shape)
        # The matrix is reused only for the very same rays, so no change of geometry can stale it.
        key, cache = torch.cat(every), self._cache
        if cache is not None and cache[0].device == key.device and torch.equal(cache[0], key):
            return cache[1]
        kinds = projector.trace(*rays(kept.view(-1, 1)))
        built: Projector
        if source is None:
            built = projector.SparseProjector(kinds, self.shape)
        else:
            first = len(kept) * torch.arange(len(across), device=space.device)
            source, mirrored = first[:, None] + source.T, (offsets < 0).repeat(len(across), 1)
            built = projector.MirroredProjector(
                kinds, self.shape, source.flatten(), mirrored.flatten()
            )
        self._cache = key, built
        return built

    def bind(self, space: Space, samples: Tensor | None = None) -> Map:
        if space.dtype.is_complex:
            return complexified(self.bind(real_space(space), samples), space)
        self.require_dims(space.shape, 3, "(B, C, H, W)")
        if space.shape[-2:] != self.shape:
            raise ValueError(
                f"x has shape {space.shape}, but this scan was built for images of {self.shape}. "
                "Build it with the image's shape."
            )
        project, backproject = self._projector(space).maps(space.dtype)
        views = (len(self.angles), self.detectors)

        def forward(x: Tensor) -> Tensor:
            return project(x.flatten(0, -3)).view(*x.shape[:-2], *views)

        def adjoint(y: Tensor) -> Tensor:
            return backproject(y.flatten(0, -3).flatten(1)).reshape(*y.shape[:-2], *self.shape)

        def spectrum(basis: Basis) -> Spectrum:
            """From the response to a central impulse, under a window that keeps it positive."""
            centre = (self.shape[0] // 2, self.shape[1] // 2)
            rows, columns = (
                1 - (torch.arange(n, dtype=space.dtype, device=space.device) - c).abs() / (c + 1)
                for n, c in zip(self.shape, centre, strict=True)
            )
            window = rows[:, None] * columns
            spot = adjoint(forward((window == 1).to(space.dtype)[None]))[0]
            responses = basis.response(spot * window, centre)
            return Spectrum(add_all(r.real.abs() for r in responses) / len(responses), False)

        out = space._replace(shape=(*space.shape[:-2], *views))
        costly = len(self.angles) >= _COSTLY_VIEWS
        return Map(forward, adjoint, out, spectrum=spectrum, grid=("open", 2), costly=costly)


class FanBeam(Radon):
    """Fan-beam line integrals on a flat detector, with the conventions of :class:`Radon`.

    The source is ``source_distance`` pixels from the rotation centre (below the image at 0
    degrees), and the detector ``detector_distance`` pixels beyond it. ``detector_spacing`` defaults
    to the magnification, which makes one detector one pixel wide at the centre.
    """

    def __init__(
        self,
        shape: int | Sequence[int],
        angles: Tensor | Sequence[float],
        source_distance: float,
        detector_distance: float = 0.0,
        detectors: int | None = None,
        detector_spacing: float | None = None,
        center_offset: float = 0.0,
    ) -> None:
        super().__init__(shape, angles, detectors, center_offset)
        self.source_distance = positive("source_distance", source_distance)
        radius = math.hypot(*self.shape) / 2
        if self.source_distance <= radius or not 0 <= detector_distance < math.inf:
            raise ValueError(
                f"source_distance={source_distance} must exceed the image's radius of "
                f"{radius:.1f} pixels, and detector_distance={detector_distance} must be 0 or more."
            )
        self.detector_distance = float(detector_distance)
        magnification = 1 + self.detector_distance / self.source_distance
        spacing = magnification if detector_spacing is None else detector_spacing
        self.detector_spacing = positive("detector_spacing", spacing)
        if detectors is None:
            reach = radius / math.sqrt(1 - (radius / self.source_distance) ** 2)
            self.detectors = math.ceil(2 * reach * magnification / self.detector_spacing) + 1

    def _mirrors(self) -> bool:
        return False

    def _rays(self, across: Tensor, along: Tensor, offsets: Tensor) -> tuple[Tensor, Tensor]:
        focal = self.source_distance + self.detector_distance
        direction = focal * along + self.detector_spacing * offsets * across
        return -self.source_distance * along, direction
