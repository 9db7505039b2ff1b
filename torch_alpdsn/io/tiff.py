"""TIFF, with ImageJ's and OME's hyperstacks."""

import io
import itertools
import math
from dataclasses import replace
from typing import Any

import imagecodecs
import numpy as np
import tifffile

from . import hyperstacks
from .array import Array
from .source import FileError, Header, Source

_COLOURS = {0: "miniswhite", 1: "minisblack", 2: "rgb", 3: "palette", 5: "separated", 6: "ycbcr"}
_COLOUR_BANDS = {"rgb": 3, "separated": 4}
_UNITS = {2: "inch", 3: "cm"}
# Who made it and with what, XMP, and the georeference with GDAL's additions.
_KEPT_TAGS = (
    269,
    271,
    272,
    315,
    700,
    33432,
    33550,
    33922,
    34264,
    34735,
    34736,
    34737,
    42112,
    42113,
)


def _parts(file: Any) -> list[Any]:
    """Series know of images that have no page of their own. But they sort mixed pages by size."""
    series = [one for one in file.series if not one.keyframe.is_reduced] or file.series
    if len(series) > 1 and all(one.kind == "generic" for one in series):
        return [page for page in file.pages if not page.is_reduced] or list(file.pages)
    return series


def peek(source: Source) -> Header:
    with tifffile.TiffFile(source.path) as file:
        parts = _parts(file)
        # Samples beyond colour and alpha are images of their own.
        pixels = sum(part.size // min(part.keyframe.samplesperpixel, 4) for part in parts)
        return Header((len(parts), *parts[0].shape), pixels, ".tif")


def _array(file: Any, part: Any) -> Array:
    page, values = part.keyframe, part.asarray()
    # Axes that the file does not name all have one letter.
    unnamed = iter("QIJKLMN")
    axes = "".join(next(unnamed) if axis in "QI" else axis for axis in part.axes)
    if values.ndim < len(axes) or not axes.replace("S", "").endswith("YX"):
        values = values.reshape(-1, *page.shape)
        axes = "Q" + page.axes
    colours = _COLOURS.get(int(page.photometric))
    if colours == "ycbcr" and int(page.compression) in (6, 7):
        colours = "rgb"  # The JPEG decoder has converted it.
    if colours is None or colours == "ycbcr":
        raise FileError(
            f"its {page.photometric.name} pages are not supported. Convert it to grey or RGB."
        )
    # ImageJ's palettes only tint measured values.
    colours = "minisblack" if colours == "palette" and file.is_imagej else colours
    if colours == "palette":
        table = page.colormap.T
        values = np.moveaxis(values, axes.index("S"), -1) if "S" in axes else values[..., None]
        table = (table >> 8 if table.max() > 255 else table)[values[..., 0].astype(int)]
        values = np.concatenate([table, values[..., 1:]], -1).astype(np.uint8)
        colours, axes = "rgb", axes.replace("S", "") + "S"
    elif page.bitspersample < 8:
        values = values.astype(np.uint8) * np.uint8(255 // (2**page.bitspersample - 1))
    bits = page.bitspersample if isinstance(page.bitspersample, int) else 0
    tags = [page.tags[code] for code in _KEPT_TAGS if code in page.tags]
    array = Array(
        values,
        axes,
        {axis: 1 / n for axis, n in zip("XY", page.resolution, strict=True) if n > 0},
        _UNITS.get(int(page.resolutionunit)),
        colours,
        bits=bits if values.dtype.kind == "u" and 8 < bits < 8 * values.itemsize else None,
        meta={
            "icc": page.tags.valueof("InterColorProfile"),
            "premultiplied": 1 in page.extrasamples,
            "tags": [(tag.code, tag.dtype, tag.count, tag.value, True) for tag in tags],
        },
    )
    one_extra = array.size("S") == _COLOUR_BANDS.get(colours, 1) + 1
    is_alpha = colours == "rgb" or any(kind in (1, 2) for kind in page.extrasamples)
    array = hyperstacks.calibrated(file, replace(array, alpha=one_extra and is_alpha))
    return array.upright(int(page.tags.valueof("Orientation", 1)))


def _likeness(array: Array) -> Any:
    single = array.axes.replace("S", "") == "YX" and "ome" not in array.meta
    return (
        (array.values.shape, array.values.dtype, array.axes, array.colours) if single else id(array)
    )


def read(source: Source) -> list[Array]:
    with tifffile.TiffFile(source.path) as file:
        arrays = [_array(file, part) for part in _parts(file)]
        found = sum(len(array.stacked()) for array in arrays)
        if (listed := (file.imagej_metadata or {}).get("images", 0)) > found * arrays[0].size("S"):
            raise FileError(f"it lists {listed} images but holds {found}. Check that it is whole.")
    merged = []
    for _, (first, *others) in itertools.groupby(arrays, _likeness):
        values = [array.values for array in (first, *others)]
        merged.append(
            replace(first, values=np.stack(values), axes="Q" + first.axes) if others else first
        )
    return merged


def _packs() -> bool:
    """Whether this release of imagecodecs can write depths such as 12 bits."""
    try:
        imagecodecs.packints_encode(np.zeros((1, 2), np.uint16), 12)
    except NotImplementedError:
        return False
    return True


def resolution(array: Array) -> dict[str, Any]:
    unit = "inch" if array.unit == "inch" else "cm"
    spacing = array.spacing_in(unit)
    steps = [(spacing or array.spacing).get(axis, math.nan) for axis in "XY"]
    if not all(2**-31 < step < 2**31 for step in steps):
        return {}
    name = {"inch": "inch", "cm": "centimeter"}[unit] if spacing else "none"
    return {
        "resolution": tuple(float(f"{1 / step:.12g}") for step in steps),
        "resolutionunit": name,
    }


def encode(arrays: list[Array], suffix: str) -> bytes:
    out, big = io.BytesIO(), sum(array.values.nbytes for array in arrays) > 2**31
    kind = hyperstacks.kind(arrays)
    with tifffile.TiffWriter(
        out, bigtiff=big and kind != "imagej", imagej=kind == "imagej", ome=kind == "ome"
    ) as file:
        for array in arrays:
            values, meta = array.interleaved(), array.meta
            alpha = "assocalpha" if meta.get("premultiplied") else "unassalpha"
            options = {
                "photometric": array.colours,
                "planarconfig": "contig" if array.size("S") > 1 else None,
                "extrasamples": [alpha] if array.alpha else None,
                "bitspersample": array.bits if array.bits and _packs() else None,
                "iccprofile": meta.get("icc"),
                "extratags": meta.get("tags", ()),
                "metadata": {} if len(array.axes.replace("S", "")) > 3 else None,
                **resolution(array),
            }
            file.write(values, **options | hyperstacks.options(array, kind))
    return out.getvalue()
