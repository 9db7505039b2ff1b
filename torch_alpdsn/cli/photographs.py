"""``denoise``, ``deblur`` and ``inpaint``: commands whose output has their input's form."""

import dataclasses
import functools
from argparse import Namespace
from collections.abc import Iterable
from typing import Any

import numpy as np
import torch
from torch import Tensor

from .. import io
from ..io import Array, FileError, Source, only, tables
from ..operators import Blur, Mask, gaussian_kernel
from ..problems.complete import complete
from .errors import UsageError
from .tasks import Loaded, Sample, Solved, Task, per_sample, stored_as, value_range, worst

# Above this many pixels, the weight is chosen on a central square of this side.
_CROPPED_PIXELS, _WEIGHT_CROP = 2**20, 384
# Channels that do not interact are solved one after another from this many pixels, to save memory.
_SPLIT_PIXELS = 2**21
# Inpainting by total variation keeps the known pixels: its weight is this share of their spread.
_INPAINTING_WEIGHT = 0.003


class _Pictures(Task):
    """A command whose output has the form of its input."""

    def sample(self, array: Array, pixels: np.ndarray, *aside: Tensor) -> Sample:
        low, high = value_range(array)
        setting = self.bounds((0 if self.is_light(array) else low, high)), self.spacing(array)
        return Sample(self.tensor(pixels), setting, aside, pixels.itemsize == 1)

    def is_light(self, array: Array) -> bool:
        """Whether its values are amounts of light, which cannot be negative."""
        return vars(self.arguments).get("noise") == "poisson"

    def spacing(self, array: Array) -> tuple[float, ...] | None:
        return None

    def loaded(
        self, parts: list[tuple[Array, np.ndarray | None]], tail: str, samples: Iterable[Sample]
    ) -> Loaded:
        """``parts`` are the arrays with their alpha, and the samples have the axes ``tail``."""

        def finish(solutions: list[np.ndarray]) -> list[Array]:
            left, arrays = iter(solutions), []
            for array, alpha in parts:
                stack = np.stack([stored_as(next(left), array) for _ in array.stacked(tail)])
                arrays.append(array.unstacked(stack, tail).with_alpha(alpha))
            return arrays

        return Loaded(list(samples), finish)


class Denoise(_Pictures):
    blur: Blur | None = None
    tolerances: tuple[float | None, float | None] = (2e-3, 5e-3)

    def load(self, source: Source) -> Loaded:
        arrays, tail = self.read(source), "SYX"
        if self.arguments.volume:
            tail = f"S{only(arrays, 'They form no volume, so leave out --volume.').depth_axis()}YX"
        parts = [array.opaque() for array in arrays]
        samples = (self.sample(array, x) for array, _ in parts for x in array.stacked(tail))
        return self.loaded(parts, tail, samples)

    def spacing(self, array: Array) -> tuple[float, ...] | None:
        """Of a volume's voxels, over that of its columns, so that weights keep their scale."""
        steps = self.arguments.spacing or [array.spacing.get(a) for a in f"{array.depth_axis()}YX"]
        known = self.arguments.volume and None not in steps
        return tuple(step / steps[-1] for step in steps) if known else None

    def solve(self, data: Tensor, setting: Any, *aside: Tensor) -> list[Solved]:
        weight, (height, width), (bounds, spacing) = self.arguments.weight, data.shape[-2:], setting
        restore = functools.partial(self.restore, bounds=bounds, spacing=spacing)
        if weight == "auto" and height * width > _CROPPED_PIXELS:
            top, left = (max(0, (side - _WEIGHT_CROP) // 2) for side in (height, width))
            crop = data[..., top : top + _WEIGHT_CROP, left : left + _WEIGHT_CROP]
            # A crop's edges are not the image's, so no padding but none at all fits them.
            blur = self.blur and Blur(self.blur.kernel, "valid", self.blur.dims)
            weight = restore(crop, blur, max_iter=0).weight
        if height * width < _SPLIT_PIXELS or self.arguments.prior == "coupled":
            result = restore(data, self.blur, weight=weight)
            return per_sample(result, result.weight)
        if isinstance(weight, str):
            weight = restore(data, self.blur, max_iter=0).weight
        channels = [
            per_sample(
                restore(c, self.blur, weight=weight, **self.options(data.shape[1] - k)),
                weight,
            )
            for k, c in enumerate(data.split(1, 1))
        ]
        return [
            dataclasses.replace(worst(parts), x=np.concatenate([part.x for part in parts]))
            for parts in zip(*channels, strict=True)
        ]


class Deblur(Denoise):
    file_options = ("kernel",)

    def __init__(self, arguments: Namespace, device: torch.device) -> None:
        super().__init__(arguments, device)
        table = self.helper("kernel", self._kernel)
        kernel = gaussian_kernel(arguments.gaussian) if table is None else torch.from_numpy(table)
        if not kernel.sum() > 0:
            raise UsageError(
                f"--kernel {arguments.kernel}: its entries sum to "
                f"{kernel.sum():g}. A blur's sum is positive."
            )
        self.blur = Blur(kernel / kernel.sum(), arguments.padding, kernel.ndim)
        # Under a 1-norm, the objective is nearly flat along much of what a blur hides.
        self.tolerances = (
            (1e-3, 2e-3) if arguments.prior in ("isotropic", "coupled", "tgv") else (None, 2e-4)
        )

    def is_light(self, array: Array) -> bool:
        # A microscope hides a whole cone of frequencies, which only that bound can bring back.
        stack = self.blur is not None and self.blur.dims == 3 and array.values.dtype.kind != "c"
        return super().is_light(array) or bool(stack and array.values.min() >= 0)

    def _kernel(self, source: Source) -> np.ndarray:
        if io.kind_of(source.path) not in (None, "pictures"):
            array = only(self.read(source), "Give one kernel.")
            if (planes := array.stacked(f"S{array.depth_axis()}YX")).shape[:2] == (1, 1) and min(
                planes.shape[2:]
            ) > 1:
                if not self.arguments.volume:
                    raise FileError("it is a 3-D kernel. Pass --volume to deblur volumes with it.")
                return planes[0, 0].real.astype(np.float64)
        return tables.read_matrix(source)

    def solve(self, data: Tensor, setting: Any, *aside: Tensor) -> list[Solved]:
        solved = super().solve(data, setting)
        # With valid padding the solution has a margin that the input lacks.
        for one in solved:
            sides = zip(one.x.shape, data.shape[1:], strict=True)
            one.x = one.x[tuple(slice((a - b) // 2, (a - b) // 2 + b) for a, b in sides)]
        return solved


class Inpaint(_Pictures):
    file_options = ("mask",)

    def __init__(self, arguments: Namespace, device: torch.device) -> None:
        super().__init__(arguments, device)
        mask = self.helper("mask")
        if mask is not None:
            mask = np.moveaxis(mask, -1, 0) if mask.ndim == 3 and mask.shape[-1] <= 4 else mask
            mask = (mask > np.nanmax(mask) / 2) != arguments.invert_mask
        self.mask: np.ndarray | None = mask

    def _known(self, pixels: np.ndarray, alpha: np.ndarray | None) -> np.ndarray:
        """Where transparency marks the gaps, they become opaque in ``alpha``."""
        if pixels.dtype.kind == "c":
            raise FileError("it is complex. Inpaint its real and imaginary parts as two channels.")
        known = ~np.isnan(pixels)
        if self.mask is not None:
            if self.mask.shape not in (known.shape, known.shape[1:]):
                raise FileError(
                    f"its shape is {known.shape}, but that of --mask is {self.mask.shape}."
                )
            known &= self.mask
        elif known.all() and alpha is not None:
            known &= alpha > 0
            alpha[alpha == 0] = alpha.max()
        return known

    def load(self, source: Source) -> Loaded:
        opaque = (array.opaque() for array in self.read(source))
        parts = [(array, None if alpha is None else alpha.copy()) for array, alpha in opaque]
        samples = [
            self.sample(
                array, x, torch.from_numpy(self._known(x, None if alpha is None else alpha[k]))
            )
            for array, alpha in parts
            for k, x in enumerate(array.stacked())
        ]
        if self.mask is None and all(sample.aside[0].all() for sample in samples):
            raise FileError(
                "nothing in it is marked as missing. Give --mask, or mark gaps with NaN or alpha 0."
            )
        return self.loaded(parts, "SYX", samples)

    def solve(self, data: Tensor, setting: Any, *aside: Tensor) -> list[Solved]:
        (known,), weight = aside, None if self.arguments.weight == "auto" else self.arguments.weight
        if self.arguments.prior == "low-rank":
            completed = complete(
                data, known, weight, setting[0], self.arguments.corrections, **self.options()
            )
            return per_sample(completed, completed.weight)
        values = data.masked_fill(~known, torch.nan)
        # With nothing known the spread is NaN, which fails that sample alone.
        spread = (
            (values - values.nanmean((1, 2, 3), keepdim=True))
            .abs()
            .nanmean((1, 2, 3), keepdim=True)
        )
        weight = _INPAINTING_WEIGHT * spread if weight is None else weight + 0 * spread
        return per_sample(
            self.restore(data.masked_fill(~known, 0), Mask(known), setting[0], weight), weight
        )
