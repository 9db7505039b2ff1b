"""Files of named arrays: NumPy, MATLAB and HDF5. Nothing is ever unpickled."""

import io
import zipfile
from pathlib import Path
from typing import IO

import h5py
import numpy as np

from . import hdf5, matlab
from .array import Array, only, pixel_count
from .entry import Entry, pick
from .source import Header, Source


def _npy_shape(file: IO[bytes]) -> tuple[int, ...] | None:
    major, _ = np.lib.format.read_magic(file)
    reader = (
        np.lib.format.read_array_header_1_0 if major == 1 else np.lib.format.read_array_header_2_0
    )
    shape, _, dtype = reader(file)
    return shape if dtype.kind in "biufc" else None


def _is_matlab(path: Path) -> bool:
    return path.suffix.lower() == ".mat"


def entries(path: Path) -> list[Entry]:
    """The numeric arrays of a file, read from their headers."""
    if h5py.is_hdf5(path):
        return hdf5.entries(path, _is_matlab(path))
    if _is_matlab(path):
        return matlab.entries(path)
    shapes = {}
    if path.suffix.lower() == ".npz":
        with zipfile.ZipFile(path) as archive:
            for name in (name for name in archive.namelist() if name.endswith(".npy")):
                with archive.open(name) as member:
                    shapes[name.removesuffix(".npy")] = _npy_shape(member)
    else:
        with path.open("rb") as plain:
            shapes[""] = _npy_shape(plain)
    return [Entry(name, shape, name) for name, shape in shapes.items() if shape is not None]


def peek(source: Source) -> Header:
    entry = pick(entries(source.path), source.name)
    shape = entry.shape or (1,)
    return Header(shape, pixel_count(shape), source.path.suffix, entry.files)


def read(source: Source) -> list[Array]:
    path, name = source.path, pick(entries(source.path), source.name).name
    if h5py.is_hdf5(path):
        return [hdf5.load(path, name, _is_matlab(path))]
    if _is_matlab(path):
        return [Array.guessed(matlab.load(path, name), meta={"name": name, "matlab": 5})]
    if not name:
        return [Array.guessed(np.load(path, allow_pickle=False), meta={"name": None})]
    with np.load(path, allow_pickle=False) as archive:
        return [Array.guessed(archive[name], meta={"name": name})]


def encode(arrays: list[Array], suffix: str) -> bytes:
    """An array that came from a container keeps its layout; a picture gets its colours last."""
    out, array = io.BytesIO(), only(arrays, "Write a .tif instead.")
    values = array.values if "name" in array.meta else array.interleaved()
    name = array.meta.get("name") or "data"
    if suffix == ".npy":
        np.save(out, values, allow_pickle=False)
    elif suffix == ".npz":
        with (
            zipfile.ZipFile(out, "w") as archive,
            archive.open(f"{name}.npy", "w", force_zip64=True) as member,
        ):
            np.lib.format.write_array(member, values, allow_pickle=False)
    elif suffix != ".mat":
        return hdf5.encode(array, values, name)
    elif array.meta.get("matlab") == 7.3:
        return hdf5.encode_matlab(values, name)
    else:
        return matlab.encode(values, name if "matlab" in array.meta else name.split("/")[-1])
    return out.getvalue()
