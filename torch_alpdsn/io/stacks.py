"""Stacks of images that may not fit in memory: reading a part, and writing a part at a time."""

import itertools
import math
import re
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any

import h5py
import numpy as np
import tifffile

from . import containers, encode, hdf5, kind_of, peek, read, reader
from .array import Array, only
from .entry import pick
from .source import FileError, Source
from .tiff import resolution

ANY_SIZE = 2**62


@dataclass(frozen=True)
class Stack:
    """Real numbers on three axes. One image is a stack of one, with ``single`` set."""

    shape: tuple[int, ...]
    dtype: np.dtype
    #: The values at a slice of each axis.
    fetch: Callable[[tuple[slice, ...]], np.ndarray]
    single: bool = False
    #: What an output of the same format keeps.
    meta: Mapping[str, Any] = field(default_factory=dict)

    def part(self, axis: int, along: slice) -> np.ndarray:
        try:
            return self.fetch((*[slice(None)] * axis, along, *[slice(None)] * (2 - axis)))
        except (OSError, ValueError) as error:
            raise FileError(f"it cannot be read ({error}). Check that it is whole.") from error

    def mean_frame(self, frames: Sequence[int] | None = None) -> np.ndarray:
        frames = range(self.shape[0]) if frames is None else frames
        total = sum((self.part(0, slice(k, k + 1))[0].astype(float) for k in frames), np.zeros(()))
        return total / len(frames)

    def only_frames(self, frames: np.ndarray) -> "Stack":
        def fetch(index: tuple[slice, ...]) -> np.ndarray:
            chosen = frames[index[0]]
            span = self.fetch((slice(chosen[0], chosen[-1] + 1), *index[1:]))
            return span[chosen - chosen[0]]

        return replace(self, shape=(len(frames), *self.shape[1:]), fetch=fetch)


def _paged(count: int, page: Callable[[int], np.ndarray]) -> Stack:
    first = page(0)

    def crop(k: int, index: tuple[slice, ...]) -> np.ndarray:
        if (image := page(k)).shape != first.shape or first.ndim != 2:
            raise FileError(f"image {k} has shape {image.shape}. Give grey images of one size.")
        return np.array(image[index])

    def fetch(index: tuple[slice, ...]) -> np.ndarray:
        return np.stack([crop(k, index[1:]) for k in range(count)[index[0]]])

    return Stack((count, *first.shape[:2]), first.dtype, fetch)


def _tiff_page(path: Path, k: int = 0) -> np.ndarray:
    try:
        return tifffile.memmap(path, page=k, mode="r")
    except ValueError:  # It is compressed.
        return tifffile.imread(path, key=k)


def tiffs_in(folder: Path) -> list[Path]:
    """In the order of the numbers in their names."""
    paths = [p for p in folder.iterdir() if kind_of(p) == "tiff" and not p.name.startswith(".")]
    return sorted(paths, key=lambda p: re.sub(r"\d+", lambda n: n[0].zfill(20), p.name))


def of_files(paths: Sequence[Path]) -> Stack:
    def page(k: int) -> np.ndarray:
        try:
            with reader(Source(paths[k])):
                return _tiff_page(paths[k])
        except FileError as error:
            raise FileError(f"of its file {paths[k].name}, {error}") from error

    return _paged(len(paths), page)


def _mapped(open_: Callable[[], np.ndarray]) -> Stack:
    """Mapped anew for each frame, so that the pages which it touches are soon given back."""
    return _paged(len(open_()), lambda k: open_()[k])


def of_dataset(path: Path, name: str) -> Stack:
    @contextmanager
    def dataset() -> Iterator[Any]:
        with h5py.File(path, "r") as file:
            yield file[name]

    def fetch(index: tuple[slice, ...]) -> np.ndarray:
        with dataset() as values:
            return values[index] if values.ndim == 3 else values[()][None][index]

    with dataset() as values:
        return Stack((1, *values.shape)[-3:], values.dtype, fetch, meta={"name": name})


def _lazy(source: Source) -> Stack | None:
    path, kind = source.path, kind_of(source.path)
    if kind == "tiff":
        with tifffile.TiffFile(path) as file:
            series, page = file.series[0], file.pages.first
            plain = page.ndim == 2 and page.tags.valueof("Orientation", 1) == 1
            if not (plain and page.photometric == 1 and series.ndim == 3 and len(file.series) == 1):
                return None
            if series.dataoffset is None:
                return _paged(series.shape[0], lambda k: _tiff_page(path, k))
            layout: Any = (
                series.dtype.newbyteorder(file.byteorder),
                "r",
                series.dataoffset,
                series.shape,
            )
        return _mapped(lambda: np.memmap(path, *layout))
    if kind != "containers" or path.suffix.lower() in (".mat", ".npz"):
        return None
    entry = pick(containers.entries(path), source.name)
    if len(entry.shape or ()) != 3 or (entry.shape or (0,))[-1] <= 4:
        return None
    if h5py.is_hdf5(path):
        return of_dataset(path, entry.name)
    return replace(_mapped(lambda: np.load(path, "r", allow_pickle=False)), meta={"name": None})


def is_lazy(source: Source) -> bool:
    with reader(source):
        return _lazy(source) is not None


def open_stack(source: Source, most: int) -> Stack:
    """A format that cannot be read in parts is read whole, if it has at most ``most`` pixels."""
    peek(source, ANY_SIZE)
    with reader(source):
        stack = _lazy(source)
    if stack is None or stack.dtype.kind not in "biuf":
        stored = only(read(source, most), "Store each scan in a file of its own.").opaque()[0]
        planes, axes = stored.stacked(), stored.axes.replace("S", "")
        grey = planes.shape[1] == 1 or (planes.shape[1] == 3 and (planes == planes[:, :1]).all())
        if not grey or planes.dtype.kind == "c" or len(axes) > 3:
            raise FileError(
                f"it holds {planes.dtype} of shape {stored.values.shape}. Give one real sinogram, "
                "or a stack."
            )
        meta = {key: stored.meta[key] for key in ("name", "matlab") if key in stored.meta}
        return Stack(planes[:, 0].shape, planes.dtype, planes[:, 0].__getitem__, axes == "YX", meta)
    return stack


def write(path: Path, suffix: str, count: int, slabs: Iterator[Array]) -> None:
    """``count`` slices, which come in slabs. HDF5, TIFF and .npy never hold more than one slab."""
    first = next(slabs)
    shape, dtype = (count, *first.values.shape[1:]), first.values.dtype
    parts = (slab.values for slab in itertools.chain([first], slabs))
    kind, suffix = kind_of(Path(f"absent{suffix}")), suffix.lower()
    if kind == "tiff":
        big = math.prod(shape) * dtype.itemsize > 2**31
        with tifffile.TiffWriter(path, bigtiff=big) as file:
            planes = (plane for part in parts for plane in part)
            file.write(
                planes, shape=shape, dtype=dtype, photometric="minisblack", **resolution(first)
            )
    elif suffix == ".npy":
        with path.open("wb") as out:
            header = {"descr": dtype.str, "fortran_order": False, "shape": shape}
            np.lib.format.write_array_header_1_0(out, header)
            out.writelines(part.tobytes() for part in parts)
    elif kind == "containers" and suffix not in (".npz", ".mat"):
        with h5py.File(path, "w") as file:
            volume, done = file.create_dataset(first.meta.get("name") or "data", shape, dtype), 0
            hdf5.describe(volume, first)
            for part in parts:
                volume[done : (done := done + len(part))] = part
    else:
        path.write_bytes(encode([replace(first, values=np.concatenate(list(parts)))], suffix))
