"""NumPy, MATLAB and HDF5 arrays. Nothing is ever unpickled."""

import io
import zipfile
from pathlib import Path, PurePosixPath
from typing import IO, Any

import h5py
import numpy as np
import scipy.io

from ..errors import FileError
from .document import Document, Header, Limits, from_array, pixel_count, to_array

Shapes = dict[str, tuple[int, ...]]

# Among several arrays, one of these names is taken without being asked for.
_USUAL_NAMES = ("data", "image", "images", "img", "sinogram", "sino", "kspace")
_MATLAB_NUMBERS = (
    "double",
    "single",
    "logical",
    *(f"{u}int{n}" for u in ("", "u") for n in (8, 16, 32, 64)),
)


def _npy_shape(file: IO[bytes]) -> tuple[int, ...] | None:
    major, _ = np.lib.format.read_magic(file)
    reader = (
        np.lib.format.read_array_header_1_0 if major == 1 else np.lib.format.read_array_header_2_0
    )
    shape, _, dtype = reader(file)
    return shape if dtype.kind in "biufc" else None


def _shapes(path: Path) -> Shapes:
    """The numeric arrays of a file, read from their headers."""
    found: dict[str, tuple[int, ...] | None] = {}
    if h5py.is_hdf5(path):

        def visit(name: str, item: Any) -> None:
            # Datasets that point at other files are not followed.
            if isinstance(item, h5py.Dataset) and not item.external and not item.is_virtual:
                numeric = item.dtype.kind in "biufc" or item.dtype.names == ("real", "imag")
                found[name] = (
                    item.shape[:: -1 if _is_matlab(path) else 1] if numeric and item.shape else None
                )

        with h5py.File(path, "r") as file:
            file.visititems(visit)
    elif _is_matlab(path):
        found = {
            name: shape for name, shape, kind in scipy.io.whosmat(path) if kind in _MATLAB_NUMBERS
        }
    elif path.suffix.lower() == ".npz":
        with zipfile.ZipFile(path) as archive:
            for name in (name for name in archive.namelist() if name.endswith(".npy")):
                with archive.open(name) as member:
                    found[name.removesuffix(".npy")] = _npy_shape(member)
    else:
        with path.open("rb") as plain:
            found[""] = _npy_shape(plain)
    return {name: shape for name, shape in found.items() if shape is not None}


def _is_matlab(path: Path) -> bool:
    return path.suffix.lower() == ".mat"


def _pick(shapes: Shapes, key: str | None) -> str:
    if not shapes:
        raise FileError(
            "it holds no array of numbers. Pickled objects are never loaded; save plain arrays."
        )
    if key is not None and "" not in shapes:
        if key.strip("/") not in shapes:
            raise FileError(f"it has no array {key!r}. Set --key to one of {', '.join(shapes)}.")
        return key.strip("/")
    images = [name for name, shape in shapes.items() if sum(n > 1 for n in shape) >= 2] or list(
        shapes
    )
    usual = [name for name in images if PurePosixPath(name).name.lower() in _USUAL_NAMES]
    if len(images) > 1 and len(usual) != 1:
        raise FileError(f"it holds several arrays: {', '.join(images)}. Choose one with --key.")
    return (usual or images)[0]


def peek(path: Path, limits: Limits) -> Header:
    shapes = _shapes(path)
    shape = shapes[_pick(shapes, limits.key)]
    return Header(shape, pixel_count(shape), path.suffix)


def load(path: Path, limits: Limits) -> tuple[np.ndarray, str]:
    """The chosen array as it is stored, and its name."""
    key = _pick(_shapes(path), limits.key)
    if h5py.is_hdf5(path):
        with h5py.File(path, "r") as file:
            array = file[key][()]
        array = array["real"] + 1j * array["imag"] if array.dtype.names else array
        return array.T if _is_matlab(path) else array, key
    if _is_matlab(path):
        kinds = {name: kind for name, _, kind in scipy.io.whosmat(path)}
        array = scipy.io.loadmat(path, variable_names=[key])[key]
        # MATLAB stores doubles that happen to be whole in a smaller type.
        whole = kinds[key] in ("double", "single") and array.dtype.kind in "iu"
        return array.astype(kinds[key]) if whole else array, key
    if not key:
        return np.load(path, allow_pickle=False), key
    with np.load(path, allow_pickle=False) as archive:
        return archive[key], key


def read(path: Path, limits: Limits) -> Document:
    return from_array(*load(path, limits))


def encode(document: Document, suffix: str) -> bytes:
    out, array, key = io.BytesIO(), to_array(document), document.extras.get("key") or "data"
    if suffix == ".npy":
        np.save(out, array, allow_pickle=False)
    elif suffix == ".npz":
        with (
            zipfile.ZipFile(out, "w") as archive,
            archive.open(f"{key}.npy", "w", force_zip64=True) as member,
        ):
            np.lib.format.write_array(member, array, allow_pickle=False)
    elif suffix == ".mat":
        scipy.io.savemat(out, {PurePosixPath(key).name: array})
    else:
        with h5py.File(out, "w") as file:
            file[key] = array
    return out.getvalue()
