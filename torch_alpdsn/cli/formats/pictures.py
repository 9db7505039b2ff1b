"""PNG, JPEG, BMP and WebP in; PNG out."""

import io
import struct
import zlib
from pathlib import Path

import imagecodecs
import numpy as np
from PIL import Image

from ..errors import FileError
from .document import Document, Header, Limits, Page, upright

_ORIENTATION, _LARGE = 0x0112, 2**22
_PNG_HEADER_END, _PNG_DEPTH = 33, 24


def _open(path: Path) -> Image.Image:
    # Pillow's own limit is below real photographs; `Limits` is checked before any decoding.
    limit, Image.MAX_IMAGE_PIXELS = Image.MAX_IMAGE_PIXELS, None
    try:
        return Image.open(path, formats=("PNG", "JPEG", "BMP", "WEBP"))
    finally:
        Image.MAX_IMAGE_PIXELS = limit


def peek(path: Path, limits: Limits) -> Header:
    with _open(path) as image:
        shape = (image.height, image.width, len(image.getbands()))
        return Header(shape, image.height * image.width, ".tif" if image.mode == "CMYK" else ".png")


def read(path: Path, limits: Limits) -> Document:
    with _open(path) as image:
        if image.format != "MPO" and getattr(image, "n_frames", 1) > 1:
            raise FileError("it is an animation. Save its frames as a multi-page TIFF.")
        image.load()
        exif, info = image.getexif(), image.info
        with path.open("rb") as file:
            deep = image.format == "PNG" and file.read(_PNG_HEADER_END)[_PNG_DEPTH] == 16
        if deep:  # Pillow would cut 16-bit colour to 8 bits.
            array = imagecodecs.png_decode(path.read_bytes())
        elif image.mode == "CMYK":
            array = np.asarray(image)
        else:
            mode = "L" if image.mode in ("1", "L", "LA") else "RGB"
            array = np.asarray(image.convert(mode + "A" * image.has_transparency_data))
        bands = np.atleast_3d(array).shape[2]
        colours = "separated" if image.mode == "CMYK" else "rgb" if bands > 2 else "minisblack"
    array = upright(array, exif.pop(_ORIENTATION, 1))
    page = Page.interleaved(array, colours, has_alpha=bands in (2, 4) and colours != "separated")
    return Document(
        [page],
        {
            "icc": info.get("icc_profile"),
            "dpi": info.get("dpi"),
            "exif": exif.tobytes() if exif else None,
        },
    )


def _chunk(kind: bytes, body: bytes) -> bytes:
    return struct.pack(">I", len(body)) + kind + body + struct.pack(">I", zlib.crc32(kind + body))


def encode_png(document: Document) -> bytes:
    page, extras = document.pages[0], document.extras
    fits = (
        len(document.pages) == 1
        and len(page.pixels) in (1, 3)
        and page.colours in ("minisblack", "rgb")
    )
    if not fits or page.pixels.dtype not in (np.uint8, np.uint16):
        raise FileError("PNG holds one grey or RGB image of 8 or 16 bits. Write a .tif instead.")
    array = page.interleave()
    if array.dtype == np.uint16:
        data, icc = bytes(imagecodecs.png_encode(array)), extras.get("icc")
        profile = _chunk(b"iCCP", b"ICC\0\0" + zlib.compress(icc)) if icc else b""
        return data[:_PNG_HEADER_END] + profile + data[_PNG_HEADER_END:]
    names = {"icc": "icc_profile", "dpi": "dpi", "exif": "exif"}
    out = io.BytesIO()
    # On a photograph, run lengths alone are five times as fast, and no larger.
    speed = {"compress_type": zlib.Z_RLE} if array.size > _LARGE else {}
    Image.fromarray(array).save(
        out, "PNG", **speed, **{name: extras[key] for key, name in names.items() if extras.get(key)}
    )
    return out.getvalue()
