"""TIFF, page by page."""

import io
from pathlib import Path
from typing import Any

import numpy as np
import tifffile

from ..errors import FileError
from .document import Document, Header, Limits, Page, upright

_COLOURS = {0: "miniswhite", 1: "minisblack", 2: "rgb", 3: "palette", 5: "separated", 6: "ycbcr"}
_COLOUR_BANDS = {"rgb": 3, "separated": 4}


def _full_pages(file: Any) -> list[Any]:
    return [page for page in file.pages if not page.is_reduced] or list(file.pages)


def peek(path: Path, limits: Limits) -> Header:
    with tifffile.TiffFile(path) as file:
        pages = _full_pages(file)
        # Samples beyond colour and alpha are images of their own.
        pixels = sum(page.size // min(page.samplesperpixel, 4) for page in pages)
        return Header((len(pages), *pages[0].shape), pixels, ".tif")


def _page(page: Any) -> Page:
    colours, array = _COLOURS.get(int(page.photometric)), page.asarray()
    if colours == "ycbcr" and int(page.compression) in (6, 7):
        colours = "rgb"  # The JPEG decoder has converted it.
    if colours in (None, "ycbcr") or "Z" in page.axes:
        raise FileError(
            f"its {page.photometric.name} pages are not supported. Convert it to grey or RGB."
        )
    array = np.moveaxis(array, 0, -1) if page.axes.startswith("S") else array
    if colours == "palette":
        table = page.colormap.T
        index, *alpha = np.moveaxis(np.atleast_3d(array), -1, 0)
        array = np.dstack([(table >> 8 if table.max() > 255 else table)[index.astype(int)], *alpha])
        colours, array = "rgb", array.astype(np.uint8)
    elif page.bitspersample < 8:
        array = array.astype(np.uint8) * np.uint8(255 // (2**page.bitspersample - 1))
    assert colours is not None
    one_extra = np.atleast_3d(array).shape[2] == _COLOUR_BANDS.get(colours, 1) + 1
    is_alpha = colours == "rgb" or any(kind in (1, 2) for kind in page.extrasamples)
    return Page.interleaved(
        upright(array, int(page.tags.valueof("Orientation", 1))), colours, one_extra and is_alpha
    )


def read(path: Path, limits: Limits) -> Document:
    with tifffile.TiffFile(path) as file:
        pages = _full_pages(file)
        first = pages[0]
        stored = (file.imagej_metadata or {}).get("images", len(pages))
        if stored > len(pages):
            raise FileError(
                f"it lists {stored} images but has {len(pages)} pages. Save "
                "it again as a plain TIFF."
            )
        extras = {
            "icc": first.tags.valueof("InterColorProfile"),
            "resolution": (first.resolution, first.resolutionunit),
            "premultiplied": 1 in first.extrasamples,
        }
        return Document([_page(page) for page in pages], extras)


def encode(document: Document) -> bytes:
    out, extras = io.BytesIO(), document.extras
    resolution, unit = extras.get("resolution", (extras.get("dpi"), "inch"))
    big = sum(page.pixels.nbytes for page in document.pages) > 2**31
    with tifffile.TiffWriter(out, bigtiff=big) as file:
        for page in document.pages:
            array, alpha = (
                page.interleave(),
                "assocalpha" if extras.get("premultiplied") else "unassalpha",
            )
            file.write(
                array,
                photometric=page.colours,
                planarconfig="contig" if array.ndim == 3 else None,
                extrasamples=None if page.alpha is None else [alpha],
                iccprofile=extras.get("icc"),
                resolution=resolution if resolution and all(resolution) else None,
                resolutionunit=unit if resolution else None,
                metadata=None,
            )
    return out.getvalue()
