"""DICOM input, in the modality's units."""

from pathlib import Path

import numpy as np
import pydicom
from pydicom.pixels import apply_color_lut, apply_modality_lut

from ..errors import FileError
from .document import Document, Header, Limits, Page


def peek(path: Path, limits: Limits) -> Header:
    head = pydicom.dcmread(path, stop_before_pixels=True, force=True)
    if "Rows" not in head:
        raise FileError("it is not a DICOM image.")
    shape = (int(head.get("NumberOfFrames") or 1), int(head.Rows), int(head.Columns))
    return Header(shape, shape[0] * shape[1] * shape[2], ".tif")


def _rescale(dataset: pydicom.Dataset, frame: int) -> pydicom.Dataset:
    """The part of the header with a frame's slope and intercept; enhanced files nest them."""
    for name, index in (
        ("PerFrameFunctionalGroupsSequence", frame),
        ("SharedFunctionalGroupsSequence", 0),
    ):
        groups = dataset.get(name)
        if groups and "PixelValueTransformationSequence" in groups[index]:
            return groups[index].PixelValueTransformationSequence[0]
    return dataset


def read(path: Path, limits: Limits) -> Document:
    dataset = pydicom.dcmread(path, force=True)
    array, kind = dataset.pixel_array, dataset.PhotometricInterpretation
    frames = array if int(dataset.get("NumberOfFrames") or 1) > 1 else array[None]
    pages = []
    for number, frame in enumerate(frames):
        if kind == "PALETTE COLOR":
            frame = apply_color_lut(frame, dataset)[..., :3]
        elif frame.ndim == 2:
            values = apply_modality_lut(frame, _rescale(dataset, number))
            frame = frame if np.array_equal(values, frame) else values.astype(np.float32)
        grey = "miniswhite" if kind == "MONOCHROME1" else "minisblack"
        pages.append(Page.interleaved(frame, "rgb" if frame.ndim == 3 else grey, has_alpha=False))
    return Document(pages)
