"""``ct``: sinograms in, slices out."""

import functools
import math
from argparse import Namespace
from typing import Any

import numpy as np
import torch
from torch import Tensor

from ..io import Array, FileError, Header, Source, only, tables
from ..operators import FanBeam, Radon
from .errors import UsageError
from .tasks import Loaded, Sample, Solved, Task, per_sample

# Transmission is cut off here, as counts at or below the dark field have no logarithm.
_LEAST_TRANSMISSION = 1e-6


class _Angles:
    """``--angles``: a list from a file, or ``START:STOP[:STEP or COUNT]`` without ``STOP``."""

    def __init__(self, task: Task) -> None:
        text, self.radians = task.arguments.angles, task.arguments.radians
        self.listed: np.ndarray | None = None
        if "angles" in task.helpers or ":" not in text:
            self.listed = task.helper("angles", tables.read_vector)
            return
        try:
            self.start, self.stop, *self.third = (float(part) for part in text.split(":"))
            sound = len(self.third) < 2 and all(self.third) and self.start != self.stop
        except ValueError:
            sound = False
        if not sound or not math.isfinite(self.start + self.stop + sum(self.third)):
            raise UsageError(
                f"--angles {text} is no file and no range. Give START:STOP, as in 0:180."
            )

    def for_views(self, views: int) -> np.ndarray | None:
        """The degrees of a scan with that many views, if it can have that many."""
        if self.listed is not None:
            angles = self.listed
        elif not self.third or self.third == [views]:
            angles = np.linspace(self.start, self.stop, views, endpoint=False)
        elif math.ceil((self.stop - self.start) / self.third[0] - 1e-9) == views:
            angles = self.start + self.third[0] * np.arange(views)
        else:
            return None
        return None if len(angles) != views else np.rad2deg(angles) if self.radians else angles


def _unevenness(stack: np.ndarray) -> float:
    """Every view of ``(slices, angles, detectors)`` sees the same mass; how far this one is off."""
    mass = np.nansum(stack, axis=2, dtype=np.float64)
    return float(mass.std(axis=1).mean() / max(np.abs(mass).mean(), 1e-300))


class Tomography(Task):
    file_options = ("angles", "flat", "dark")
    tolerances = (5e-3, 5e-3)

    def __init__(self, arguments: Namespace, device: torch.device) -> None:
        super().__init__(arguments, device)
        self.angles, self.flat, self.dark = _Angles(self), self.helper("flat"), self.helper("dark")
        if self.flat is None and self.dark is not None:
            raise UsageError("--dark needs --flat: raw counts are divided by the flat field.")
        self.scan = functools.lru_cache(maxsize=1)(self._scan)

    def suffix(self, header: Header) -> str:
        return ".tif" if header.suffix == ".png" else header.suffix

    def _scan(self, views: int, detectors: int) -> Radon:
        arguments, angles = self.arguments, torch.tensor(self.angles.for_views(views))
        size, offset = arguments.size or detectors, arguments.center_offset
        if arguments.fan is None:
            return Radon(size, angles, detectors, offset)
        source, beyond = arguments.fan
        return FanBeam(size, angles, source, beyond, detectors, arguments.detector_spacing, offset)

    def _field(self, name: str, field: np.ndarray, slices: int, detectors: int) -> np.ndarray:
        """A flat or dark field as ``(slices or 1, 1, detectors)``, averaged over its frames."""
        field = np.atleast_2d(field.astype(np.float64))
        field = field.T if field.ndim == 2 and field.shape[1] != detectors else field
        if field.ndim == 3 and field.shape[1] != slices:
            field = field.swapaxes(0, 1)
        if field.ndim == 3 or len(field) != slices:
            field = np.atleast_2d(field.mean(0))
        if field.shape not in ((1, detectors), (slices, detectors), (1, 1)):
            raise FileError(
                f"--{name} has shape {field.shape}, which fits no {slices} "
                f"slice(s) of {detectors} detectors."
            )
        return field[:, None]

    def _attenuation(self, stack: np.ndarray) -> np.ndarray:
        if self.flat is None:
            return stack
        slices, _, detectors = stack.shape
        dark = 0 if self.dark is None else self._field("dark", self.dark, slices, detectors)
        beam = self._field("flat", self.flat, slices, detectors) - dark
        if not (beam > 0).any():
            raise FileError("--flat is nowhere above --dark. Check that they are not swapped.")
        # A dead detector measures nothing, and is given no attenuation.
        transmission = np.divide(stack - dark, beam, out=np.ones(stack.shape), where=beam > 0)
        precision = np.float64 if stack.dtype == np.float64 else np.float32
        return (-np.log(np.maximum(transmission, _LEAST_TRANSMISSION))).astype(precision)

    def _oriented(self, array: np.ndarray) -> np.ndarray:
        """Attenuation as ``(slices, angles, detectors)``, whichever way round it was stored."""
        stack = array[None] if array.ndim == 2 else array
        layouts = {
            "sinograms": stack,
            "transposed": stack.swapaxes(1, 2),
            "projections": stack.swapaxes(0, 1),
        }
        if self.arguments.layout:
            layouts = {self.arguments.layout: layouts[self.arguments.layout]}
        elif array.ndim == 2 or not (self.angles.listed is not None or self.angles.third):
            del layouts["projections"]
        fitting, errors = [], []
        for layout in (
            layout
            for layout in layouts.values()
            if self.angles.for_views(layout.shape[1]) is not None
        ):
            try:
                fitting.append(self._attenuation(layout))
            except FileError as error:
                errors.append(error)
        if not fitting:
            raise (
                errors[0]
                if errors
                else FileError(
                    f"no axis of its shape {array.shape} has as many views as --angles gives."
                )
            )
        return min(fitting, key=_unevenness)

    def load(self, source: Source) -> Loaded:
        stored = only(self.read(source), "Store each scan in a file of its own.").opaque()[0]
        planes = stored.stacked()
        grey = planes.shape[1] in (1, 3) and (planes == planes[:, :1]).all() | (
            planes.shape[1] == 1
        )
        array = planes[0, 0] if stored.axes.replace("S", "") == "YX" else planes[:, 0]
        if not grey or array.dtype.kind == "c" or len(stored.axes.replace("S", "")) > 3:
            raise FileError(
                f"it holds {array.dtype} of shape {stored.values.shape}. Give one "
                "real sinogram, or a stack."
            )
        stack = self._oriented(array)
        data, dtype = self.tensor(stack), np.float64 if stack.dtype == np.float64 else np.float32
        meta = {key: stored.meta[key] for key in ("name", "matlab") if key in stored.meta}

        def finish(solutions: list[np.ndarray]) -> list[Array]:
            slices = np.concatenate([x.reshape(-1, *x.shape[-2:]) for x in solutions]).astype(dtype)
            single = array.ndim == 2
            return [Array(slices[0] if single else slices, "YX" if single else "ZYX", meta=meta)]

        return Loaded(
            [Sample(data[None])] if self.arguments.volume else [Sample(s[None]) for s in data],
            finish,
        )

    def solve(self, data: Tensor, setting: Any, *aside: Tensor) -> list[Solved]:
        result = self.restore(data, self.scan(*data.shape[-2:]), self.bounds((0, None)))
        return per_sample(result, result.weight)
