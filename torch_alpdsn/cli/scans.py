"""One scan: which way round it lies, what its values are, and its geometry."""

import math
import warnings
from argparse import Namespace
from dataclasses import replace
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from .. import prepare
from ..io import FileError
from ..io.scanners import Recording
from ..operators import FanBeam, Radon
from ..prepare.center import orbit
from ..prepare.counts import looks_like_counts
from ..prepare.sinograms import filled, is_truncated
from ..problems.restore import restore
from .angles import Angles

# How each layout's axes become (slices, angles, detectors).
LAYOUTS = {"sinograms": (0, 1, 2), "transposed": (0, 2, 1), "projections": (1, 0, 2)}
# So many slices, spread over the scan, decide what holds for all.
_PROBES = 5
# A layout with fewer views or detectors than this is taken only if no other fits.
FEWEST = 5
# Angles fit badly if, at another rate, the centre of mass keeps this much closer to a sinusoid; or
# if the mass that the views see varies by this share.
_CLOSER, _UNEVEN = 8.0, 0.25
# Unless the angles are counted, projections must be this much more even than sinograms would be.
_DOUBT = 0.05
#: An object that is wider than the detector is solved for on a grid this much wider, whose side is
#: at most this multiple of the source's distance.
WIDER, CLEARANCE = 1.5, 1.35
# Whether it is that wide is tried with at most this many detectors and views, and this many cycles.
_COARSE, _CYCLES = 96, 4


class Rays(NamedTuple):
    """Line integrals as ``(slices, angles, detectors)``, and how much each counts."""

    values: Tensor
    weights: Tensor


def _unevenness(stack: Tensor) -> float:
    """Every view of ``(slices, angles, detectors)`` sees the same mass; how far this one is off."""
    mass = stack.double().sum(2)
    return float(mass.std(1, correction=0).mean() / mass.abs().mean().clamp(min=1e-300))


def _field(name: str, field: np.ndarray | None, slices: int, detectors: int) -> np.ndarray | None:
    """A flat or dark field as ``(slices, 1, detectors)``, averaged over its frames."""
    if field is None:
        return None
    field = np.atleast_2d(field)
    field = field.T if field.ndim == 2 and field.shape[1] != detectors else field
    if field.ndim == 3 and field.shape[1] != slices:
        field = field.swapaxes(0, 1)
    if field.ndim == 3 or len(field) != slices:
        field = np.atleast_2d(field.mean(0, dtype=float))
    if field.shape not in ((1, detectors), (slices, detectors), (1, 1)):
        raise FileError(
            f"--{name} has shape {field.shape}, which fits no {slices} slice(s) of {detectors} "
            "detectors."
        )
    return np.broadcast_to(field[:, None], (slices, 1, detectors))


class Scan:
    """A recording, read in one layout."""

    def __init__(self, recording: Recording, layout: str, arguments: Namespace) -> None:
        self.recording, self.order, self.arguments = recording, LAYOUTS[layout], arguments
        self.slices, self.views, self.detectors = (recording.stack.shape[k] for k in self.order)
        self.flat, self.dark = (
            _field(name, getattr(recording, name), self.slices, self.detectors)
            for name in ("flat", "dark")
        )
        self.remarks: list[str] = []
        # They are spread over the whole scan, so that a choice of slices changes no finding.
        rows = ((np.arange(_PROBES) + 0.5) * self.slices / _PROBES).astype(int)
        if arguments.cone:  # Only the middle plane is a fan beam.
            rows = np.array([self.slices // 2 + round(arguments.row_offset or 0)]).clip(
                0, self.slices - 1
            )
        probes = [range(k, k + 1) for k in sorted(set(rows.tolist()))]
        self.counted = arguments.values == "counts" or (
            arguments.values is None and self.flat is not None
        )
        if arguments.values is None and not self.counted and arguments.noise != "poisson":
            self.counted = looks_like_counts(torch.cat([self._stored(rows) for rows in probes]))
            if self.counted:
                self.remarks.append(
                    "it holds raw counts, not line integrals, so air at the edges stands in for "
                    "--flat. If they are line integrals after all, pass --values integrals."
                )
        self.probe = Rays(*map(torch.cat, zip(*map(self.rays, probes), strict=True)))

    def _stored(self, rows: range) -> Tensor:
        part = self.recording.stack.part(self.order[0], slice(rows.start, rows.stop, rows.step))
        wide = part.dtype.itemsize > 4 or (part.dtype.itemsize == 4 and part.dtype.kind in "iu")
        return torch.from_numpy(
            np.array(part.transpose(self.order), np.float64 if wide else np.float32, order="C")
        )

    def rays(self, rows: range) -> Rays:
        stored = self._stored(rows)
        if not self.counted:
            bad = ~stored.isfinite()
            return Rays(filled(stored, bad), (~bad).to(stored.dtype))
        parts = []
        for counts, k in zip(stored, rows, strict=True):
            fields = (None if field is None else field[k] for field in (self.flat, self.dark))
            if (
                self.flat is not None
                and not (self.flat[k] > (0 if self.dark is None else self.dark[k])).any()
            ):
                parts.append((torch.zeros_like(counts), torch.zeros_like(counts)))
                continue
            values, weights = prepare.attenuation(counts, *fields)
            if not self.arguments.keep_defects:
                bad = prepare.bad_rays(values)
                values, weights = filled(values, bad | (weights == 0)), weights * ~bad
                values = values - prepare.stripes(values)
            parts.append((values, weights))
        return Rays(*map(torch.stack, zip(*parts, strict=True)))

    def overflows(self, degrees: np.ndarray, center: float, side: float, source: float) -> bool:
        """Whether a wider grid explains the data better. Lengths are in detectors at the axis."""
        values, wide = self.probe.values, min(WIDER * self.detectors, CLEARANCE * source)
        if side >= wide or not is_truncated(values):
            return False
        bins, skip = -(-self.detectors // _COARSE), -(-self.views // _COARSE)
        b = torch.nn.functional.avg_pool1d(values.mean(0)[::skip], bins)[None, None]
        offset = (self.detectors // 2 + center - (bins - 1) / 2) / bins - b.shape[-1] // 2

        def objective(side: float) -> float:
            size, angles = math.ceil(side / bins), torch.from_numpy(degrees[::skip].copy())
            if math.isfinite(source):
                distance = max(source / bins, size / CLEARANCE)
                A: Radon = FanBeam(size, angles, distance, 0, b.shape[-1], 1, offset)
            else:
                A = Radon(size, angles, b.shape[-1], offset)
            with warnings.catch_warnings(action="ignore"):
                found = restore(
                    b, A, 0.01 * b.abs().max(), (0, None), isotropic=True, max_iter=_CYCLES
                )
            return float(found.objective)

        return objective(wide) < objective(side)

    def check(self, degrees: np.ndarray) -> None:
        """Refuse angles that surely do not fit, and remark on those that hardly do."""
        values, angles = self.probe.values.double(), torch.from_numpy(degrees).double()
        if not self.probe.weights.any():
            cause = (
                "--flat is nowhere above --dark" if self.flat is not None else "it has no valid ray"
            )
            raise FileError(
                f"{cause}, or no counts lie above that. Check that they are not swapped."
            )
        if self.views < FEWEST <= self.slices:
            self.remarks.append(
                f"it is read as {self.slices} slices of only {self.views} views. If its axes are "
                "in another order, pass --layout."
            )
        parallel = not (self.arguments.fan or self.arguments.cone)
        if not parallel or self.views < 2 * FEWEST or is_truncated(values):
            return
        stray, span = (
            orbit(values, angles)[1],
            float(np.ptp(degrees)) * self.views / (self.views - 1),
        )
        for rate in (2.0, 0.5):
            if (
                stray > max(0.5, _CLOSER * orbit(values, rate * angles)[1])
                and not self.arguments.layout
            ):
                raise FileError(
                    f"its views fit {rate * span:.0f} degrees far better than the {span:.0f} of "
                    "its angles. Correct --angles, or pass --layout to have it taken as it is."
                )
        if (uneven := _unevenness(values)) > _UNEVEN:
            self.remarks.append(
                f"the mass that its views see varies by {uneven:.0%}, so it fits its angles badly. "
                "Check --angles, --layout and --flat."
            )


def oriented(
    recording: Recording, angles: Angles | None, arguments: Namespace
) -> tuple[Scan, np.ndarray]:
    """The scan in the layout that fits its angles best, and those in degrees."""
    if arguments.layout or recording.projections:
        layouts = [arguments.layout or "projections"]
    else:
        layouts = list(LAYOUTS)[: 2 if recording.stack.single else 3]
    if angles is None and recording.degrees is None:
        raise FileError("it does not say what its angles are. Give --angles, as in --angles 0:180.")
    shape, fitting, errors = recording.stack.shape, [], []
    for layout in layouts:
        views = shape[LAYOUTS[layout][1]]
        degrees = angles.for_views(views) if angles else recording.degrees
        if degrees is not None and len(degrees) == views:
            fitting.append((layout, degrees))
    ample = [one for one in fitting if min(shape[k] for k in LAYOUTS[one[0]][1:]) >= FEWEST]
    scans = []
    for layout, degrees in ample or fitting:
        try:
            scans.append((Scan(recording, layout, arguments), degrees))
        except FileError as error:
            errors.append(error)
    if not scans:
        shown = shape[recording.stack.single :]
        raise (
            errors[0]
            if errors
            else FileError(
                f"no axis of its shape {shown} has as many views as it has angles. Check --angles."
            )
        )

    def misfit(one: tuple[Scan, np.ndarray]) -> float:
        # Alike slices also look like even views, so with no count to go by, they come first.
        doubtful = one[0].order[0] and angles and not angles.counted
        return _unevenness(one[0].probe.values) + (_DOUBT if doubtful else 0)

    return min(scans, key=misfit)


def with_fields(
    recording: Recording, flat: np.ndarray | None, dark: np.ndarray | None
) -> Recording:
    """The options' fields come before the file's."""
    return replace(
        recording,
        flat=recording.flat if flat is None else flat,
        dark=recording.dark if dark is None else dark,
    )
