"""``mri``: undersampled k-space in, images out."""

from argparse import Namespace
from typing import Any

import numpy as np
import torch
from torch import Tensor

from ..io import Array, FileError, Source, only
from ..operators import MaskedFourier
from .tasks import Loaded, Sample, Solved, Task, per_sample


def _complex(array: np.ndarray) -> np.ndarray:
    """A last axis of two real numbers is (real, imaginary)."""
    if array.dtype.kind != "c" and array.ndim > 2 and array.shape[-1] == 2:
        return array[..., 0] + 1j * array[..., 1]
    return array


def _is_centered(kspace: np.ndarray) -> bool:
    """Whether the energy lies in the middle, as scanners store it, and not in the corners."""
    energy = np.nansum(np.abs(kspace) ** 2, axis=(0, 1))
    rows, columns = (np.cos(2 * np.pi * np.arange(n) / n) for n in energy.shape)
    return bool((energy * (rows[:, None] + columns)).sum() <= 0)


class Resonance(Task):
    file_options = ("mask", "coils")
    tolerances = (2e-3, 2e-3)

    def __init__(self, arguments: Namespace, device: torch.device) -> None:
        super().__init__(arguments, device)
        self.mask, coils = self.helper("mask"), self.helper("coils")
        self.coils = None if coils is None else _complex(coils)

    def _coils_first(self, array: np.ndarray, maps: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """K-space as ``(slices, coils, H, W)``, and the maps as ``(coils, H, W)``."""
        if maps.ndim != 3 or array.shape[-3:] != maps.shape:
            raise FileError(
                f"its shape {array.shape} does not end in that of --coils, {maps.shape}."
            )
        if maps.shape[-1] < min(maps.shape[:-1]):
            array, maps = np.moveaxis(array, -1, -3), np.moveaxis(maps, -1, 0)
        return array.reshape(-1, *maps.shape), maps

    def load(self, source: Source) -> Loaded:
        stored = only(self.read(source), "Store each scan in a file of its own.")
        array = _complex(stored.values)
        if array.dtype.kind != "c":
            raise FileError(
                "it is real, and k-space is complex. Store complex numbers, or "
                "pairs on a last axis of 2."
            )
        if self.coils is None and array.ndim > 3:
            raise FileError(
                f"its shape {array.shape} has an axis of coils. Give their maps with --coils."
            )
        kspace, maps = (
            (array.reshape(-1, 1, *array.shape[-2:]), None)
            if self.coils is None
            else self._coils_first(array, self.coils)
        )
        sampled = (kspace != 0).any(1, keepdims=True)
        if self.mask is not None:
            try:
                sampled = np.broadcast_to(self.mask != 0, sampled.shape)
            except ValueError:
                raise FileError(
                    f"--mask has shape {self.mask.shape}, which does not fit {kspace.shape[-2:]}."
                ) from None
        data = self.tensor(np.where(sampled, kspace, 0))
        coils = () if maps is None else (self.tensor(maps).to(data.dtype),)
        centered = _is_centered(kspace)
        samples = [
            Sample(k, centered, (torch.from_numpy(m.copy()), *coils))
            for k, m in zip(data, sampled, strict=True)
        ]
        meta = {key: stored.meta[key] for key in ("name", "matlab") if key in stored.meta}

        def finish(solutions: list[np.ndarray]) -> list[Array]:
            images = np.concatenate(solutions).astype(array.dtype.newbyteorder("="))
            images = np.abs(images) if self.arguments.magnitude else images
            single = array.ndim - (maps is not None) == 2
            return [Array(images[0] if single else images, "YX" if single else "ZYX", meta=meta)]

        return Loaded(samples, finish)

    def solve(self, data: Tensor, setting: Any, *aside: Tensor) -> list[Solved]:
        mask, *coils = aside
        scan = MaskedFourier(mask, coils[0] if coils else None, centered=setting)
        result = self.restore(data, scan, self.arguments.bounds)
        return per_sample(result, result.weight)
