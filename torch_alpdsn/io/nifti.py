"""NIfTI, with its affine. Its axes are reversed, so that columns come last."""

import gzip
import math
from typing import Any

import nibabel
import numpy as np

from .array import Array, only
from .source import FileError, Header, Source, suffix_of

_UNITS = {"meter": "m", "mm": "mm", "micron": "um"}


def peek(source: Source) -> Header:
    image: Any = nibabel.load(source.path)
    return Header(image.shape[::-1], math.prod(image.shape), suffix_of(source.path))


def read(source: Source) -> list[Array]:
    image: Any = nibabel.load(source.path, mmap=False)
    values, axes = np.asanyarray(image.dataobj), "XYZTQIJ"[: image.ndim]
    if values.dtype.names:
        raise FileError("it holds colours. Save each one as a volume of its own.")
    if values.dtype != image.get_data_dtype() and image.get_data_dtype().itemsize <= 2:
        values = values.astype(np.float32)  # Its scale factors have been applied.
    zooms = zip(axes[:3], image.header.get_zooms(), strict=False)
    spacing = {axis: float(step) for axis, step in zooms if step > 0}
    unit, kept = _UNITS.get(image.header.get_xyzt_units()[0]), (type(image), image.header)
    return [Array(values.T, axes[::-1], spacing, unit, meta={"nifti": kept})]


def encode(arrays: list[Array], suffix: str) -> bytes:
    array = only(arrays, "Write a .tif instead.")
    kind, header = array.meta.get("nifti", (nibabel.Nifti1Image, None))
    if header is not None:
        image = kind(array.values.T, None, header, dtype=array.values.dtype)
    else:
        depth, millimetres = array.depth_axis(), array.spacing_in("mm")
        values = array.stacked(f"{depth}YX").T
        values = values.astype(np.float32) if values.dtype in (bool, np.float16) else values
        steps = [(millimetres or array.spacing).get(axis, 1.0) for axis in f"XY{depth}"]
        image = kind(
            values[..., 0] if values.shape[-1] == 1 else values,
            np.diag([*steps, 1]),
            dtype=values.dtype,
        )
        image.header.set_xyzt_units("mm" if millimetres else "unknown")
    data = image.to_bytes()
    return gzip.compress(data, 1, mtime=0) if suffix.endswith(".gz") else data
