"""Reading and writing the files that people have."""

import importlib
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from types import ModuleType

import numpy as np

from ..errors import FileError
from .document import Document, Header, Limits, to_array

_ARRAYS = (".npy", ".npz", ".mat", ".h5", ".hdf5", ".hdf", ".nxs")
_TIFFS = (".tif", ".tiff")
_BY_SUFFIX = {
    **dict.fromkeys((".png", ".jpg", ".jpeg", ".jpe", ".jfif", ".bmp", ".webp"), "pictures"),
    **dict.fromkeys(_TIFFS, "tiff"),
    **dict.fromkeys((".dcm", ".dicom", ".ima"), "dicom"),
    **dict.fromkeys(_ARRAYS, "arrays"),
}
WRITABLE = (".png", *_TIFFS, *_ARRAYS)


def _module(name: str) -> ModuleType:
    """Each format's libraries are imported only when a file needs them."""
    return importlib.import_module(f".{name}", __name__)


def kind_of(path: Path) -> str | None:
    """The module that reads ``path``. A picture's content outranks its suffix."""
    named = _BY_SUFFIX.get(path.suffix.lower())
    try:
        with path.open("rb") as file:
            start = file.read(132)
    except OSError:
        return named
    if start[128:] == b"DICM" and named != "arrays" and path.name.upper() != "DICOMDIR":
        return "dicom"
    if named in ("pictures", "tiff"):
        return "tiff" if start[:2] in (b"II", b"MM") else "pictures"
    return named


@contextmanager
def _reader(path: Path) -> Iterator[ModuleType]:
    kind = kind_of(path)
    if kind is None:
        raise FileError(f"its format is unknown. Use one of {' '.join(_BY_SUFFIX)}.")
    try:
        yield _module(kind)
    except (FileError, MemoryError):
        raise
    except Exception as error:  # Decoders fail on damaged files in ways of their own.
        raise FileError(
            f"it cannot be read ({type(error).__name__}: {error}). Check that it is whole."
        ) from error


def peek(path: Path, limits: Limits) -> Header:
    """The header, with the size checked before anything is decoded."""
    with _reader(path) as reader:
        header = reader.peek(path, limits)
    limits.admit(header.pixels)
    return header


def read(path: Path, limits: Limits) -> Document:
    peek(path, limits)
    with _reader(path) as reader:
        return reader.read(path, limits)


def read_array(path: Path, limits: Limits) -> np.ndarray:
    """A file's numbers in their stored layout, without alpha."""
    peek(path, limits)
    with _reader(path) as reader:
        if kind_of(path) == "arrays":
            return reader.load(path, limits)[0]
        document = reader.read(path, limits)
        for page in document.pages:
            page.alpha = None
        return to_array(document)


def encode(document: Document, suffix: str) -> bytes:
    suffix = suffix.lower()
    if suffix == ".png":
        return _module("pictures").encode_png(document)
    return (
        _module("tiff").encode(document)
        if suffix in _TIFFS
        else _module("arrays").encode(document, suffix)
    )
