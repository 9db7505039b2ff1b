"""MATLAB files up to version 7."""

import io
import warnings
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np
import scipy.io

from .entry import Entry

_NUMBERS = (
    "double",
    "single",
    "logical",
    *(f"{u}int{n}" for u in ("", "u") for n in (8, 16, 32, 64)),
)


def _leaves(name: str, value: Any) -> Iterator[tuple[str, np.ndarray]]:
    """The arrays in structs and cells, whose elements are numbered from 1."""
    if not isinstance(value, np.ndarray):
        return
    if value.dtype.kind in "biufc":
        yield name, value
    elif value.dtype.names or value.dtype.kind == "O":
        for k, element in enumerate(value.ravel("F"), 1):
            place = name if value.size == 1 and value.dtype.names else f"{name}/{k}"
            for field in value.dtype.names or ():
                yield from _leaves(f"{place}/{field}", element[field])
            if not value.dtype.names:
                yield from _leaves(place, element)


def _variable(path: Path, name: str, **options: Any) -> dict[str, np.ndarray]:
    return dict(_leaves(name, scipy.io.loadmat(path, variable_names=[name], **options)[name]))


def entries(path: Path) -> list[Entry]:
    shapes = {}
    for name, shape, kind in scipy.io.whosmat(path):
        if kind in _NUMBERS:
            shapes[name] = shape
        elif kind in ("struct", "cell"):
            shapes |= {inner: value.shape for inner, value in _variable(path, name).items()}
    return [Entry(name, shape, name) for name, shape in shapes.items()]


def load(path: Path, name: str) -> np.ndarray:
    values = _variable(path, name.split("/")[0])[name]
    if values.dtype.kind not in "iu":
        return values
    # MATLAB stores doubles that happen to be whole in a smaller type.
    with warnings.catch_warnings(action="ignore"):  # Of complex fields beside this one.
        return _variable(path, name.split("/")[0], mat_dtype=True)[name]


def encode(values: np.ndarray, name: str) -> bytes:
    out = io.BytesIO()
    nested: Any = values
    for part in reversed([part for part in name.split("/") if part.isidentifier()] or ["data"]):
        nested = {part: nested}
    scipy.io.savemat(out, nested, long_field_names=True)
    return out.getvalue()
