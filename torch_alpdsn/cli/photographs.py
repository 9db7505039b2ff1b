"""``denoise``, ``deblur`` and ``inpaint``: commands whose output has their input's form."""

import dataclasses
from argparse import Namespace
from pathlib import Path
from typing import Any

import numpy as np
import torch
from torch import Tensor

from ..operators import Blur, Mask, gaussian_kernel
from ..problems.complete import complete
from . import formats, tables
from .errors import FileError, UsageError
from .formats.document import Document
from .tasks import Loaded, Sample, Solved, Task, per_sample, value_range, with_pixels, worst

# Above this many pixels, the weight is chosen on a central square of this side.
_CROPPED_PIXELS, _WEIGHT_CROP = 2**20, 384
# Channels that do not interact are solved one after another from this many pixels, to save memory.
_SPLIT_PIXELS = 2**21
# Inpainting by total variation keeps the known pixels: its weight is this share of their spread.
_INPAINTING_WEIGHT = 0.003


class Denoise(Task):
    blur: Blur | None = None
    tolerances: tuple[float | None, float | None] = (2e-3, 5e-3)

    def load(self, path: Path) -> Loaded:
        document = formats.read(path, self.limits)
        pages = [page.pixels for page in document.pages]
        if not self.arguments.volume:
            samples = [
                Sample(
                    self.tensor(page),
                    self.bounds(value_range(page.dtype)),
                    coarse=page.itemsize == 1,
                )
                for page in pages
            ]
            return Loaded(samples, lambda solutions: with_pixels(document, solutions))
        if len({page.shape for page in pages}) > 1:
            raise FileError("its pages differ in size, so they form no volume. Leave out --volume.")
        sample = Sample(
            self.tensor(np.stack(pages, 1)),
            self.bounds(value_range(pages[0].dtype)),
            coarse=pages[0].itemsize == 1,
        )
        return Loaded(
            [sample], lambda solutions: with_pixels(document, list(solutions[0].swapaxes(0, 1)))
        )

    def solve(self, data: Tensor, setting: Any, *aside: Tensor) -> list[Solved]:
        weight, (height, width) = self.arguments.weight, data.shape[-2:]
        if weight == "auto" and height * width > _CROPPED_PIXELS:
            top, left = (max(0, (side - _WEIGHT_CROP) // 2) for side in (height, width))
            crop = data[..., top : top + _WEIGHT_CROP, left : left + _WEIGHT_CROP]
            # A crop's edges are not the image's, so no padding but none at all fits them.
            blur = self.blur and Blur(self.blur.kernel, "valid")
            weight = self.restore(crop, blur, setting, max_iter=0).weight
        if height * width < _SPLIT_PIXELS or self.arguments.prior == "coupled":
            result = self.restore(data, self.blur, setting, weight)
            return per_sample(result, result.weight)
        channels = [
            per_sample(self.restore(c, self.blur, setting, weight), weight)
            for c in data.split(1, 1)
        ]
        return [
            dataclasses.replace(worst(parts), x=np.concatenate([part.x for part in parts]))
            for parts in zip(*channels, strict=True)
        ]


class Deblur(Denoise):
    file_options = ("kernel",)

    def __init__(self, arguments: Namespace, device: torch.device) -> None:
        super().__init__(arguments, device)
        table = self.helper("kernel", tables.read_matrix)
        kernel = gaussian_kernel(arguments.gaussian) if table is None else torch.from_numpy(table)
        if not kernel.sum() > 0:
            raise UsageError(
                f"--kernel {arguments.kernel}: its entries sum to "
                f"{kernel.sum():g}. A blur's sum is positive."
            )
        self.blur = Blur(kernel / kernel.sum(), arguments.padding)
        # Under a 1-norm, the objective is nearly flat along much of what a blur hides.
        self.tolerances = (
            (1e-3, 2e-3) if arguments.prior in ("isotropic", "coupled") else (None, 2e-4)
        )

    def solve(self, data: Tensor, setting: Any, *aside: Tensor) -> list[Solved]:
        solved = super().solve(data, setting)
        # With valid padding the solution has a margin that the input lacks.
        for one in solved:
            top, left = (
                (a - b) // 2 for a, b in zip(one.x.shape[-2:], data.shape[-2:], strict=True)
            )
            one.x = one.x[..., top : top + data.shape[-2], left : left + data.shape[-1]]
        return solved


class Inpaint(Task):
    file_options = ("mask",)

    def __init__(self, arguments: Namespace, device: torch.device) -> None:
        super().__init__(arguments, device)
        mask = self.helper("mask")
        if mask is not None:
            mask = np.moveaxis(mask, -1, 0) if mask.ndim == 3 and mask.shape[-1] <= 4 else mask
            mask = (mask > np.nanmax(mask) / 2) != arguments.invert_mask
        self.mask: np.ndarray | None = mask

    def _known(self, document: Document) -> list[np.ndarray]:
        masks = []
        for page in document.pages:
            if page.pixels.dtype.kind == "c":
                raise FileError(
                    "it is complex. Inpaint its real and imaginary parts as two channels."
                )
            known = ~np.isnan(page.pixels)
            if self.mask is not None:
                if self.mask.shape not in (known.shape, known.shape[1:]):
                    raise FileError(
                        f"its shape is {known.shape}, but that of --mask is {self.mask.shape}."
                    )
                known &= self.mask
            elif known.all() and page.alpha is not None and not page.alpha.all():
                known &= page.alpha > 0
                page.alpha = np.where(page.alpha > 0, page.alpha, page.alpha.max())
            masks.append(known)
        if self.mask is None and all(known.all() for known in masks):
            raise FileError(
                "nothing in it is marked as missing. Give --mask, or mark gaps with NaN or alpha 0."
            )
        return masks

    def load(self, path: Path) -> Loaded:
        document = formats.read(path, self.limits)
        samples = [
            Sample(
                self.tensor(page.pixels),
                self.bounds(value_range(page.pixels.dtype)),
                (torch.from_numpy(known),),
            )
            for page, known in zip(document.pages, self._known(document), strict=True)
        ]
        return Loaded(samples, lambda solutions: with_pixels(document, solutions))

    def solve(self, data: Tensor, setting: Any, *aside: Tensor) -> list[Solved]:
        (known,), weight = aside, None if self.arguments.weight == "auto" else self.arguments.weight
        if self.arguments.prior == "low-rank":
            completed = complete(
                data, known, weight, setting, self.arguments.corrections, **self.options()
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
            self.restore(data.masked_fill(~known, 0), Mask(known), setting, weight), weight
        )
