"""What a file holds, whatever its format."""

import math
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from ..errors import FileError

#: The default limit on a file's pixels, over all its pages: above a 200-megapixel photograph.
MAX_PIXELS = 300_000_000


@dataclass
class Page:
    """One image ``(C, H, W)`` in its stored dtype, and its alpha ``(H, W)`` if it has one."""

    pixels: np.ndarray
    alpha: np.ndarray | None = None
    #: "minisblack", "miniswhite", "rgb" or "separated" (CMYK), as TIFF names them.
    colours: str = "minisblack"

    @staticmethod
    def interleaved(array: np.ndarray, colours: str, has_alpha: bool) -> "Page":
        """From ``(H, W)`` or ``(H, W, C)``, with alpha last."""
        planes = np.moveaxis(np.atleast_3d(array), -1, 0)
        return Page(planes[:-1], planes[-1], colours) if has_alpha else Page(planes, None, colours)

    def interleave(self) -> np.ndarray:
        planes = (
            self.pixels if self.alpha is None else np.concatenate([self.pixels, self.alpha[None]])
        )
        return np.ascontiguousarray(planes[0] if len(planes) == 1 else np.moveaxis(planes, 0, -1))


@dataclass
class Document:
    """A file's pages, with what is needed to write them back."""

    pages: list[Page]
    #: Metadata to keep: "icc", "dpi", "exif", an array's "key" and "layout".
    extras: dict[str, Any] = field(default_factory=dict)


@dataclass(frozen=True)
class Header:
    """What is known before decoding: the stored shape, and the suffix to write it with."""

    shape: tuple[int, ...]
    pixels: int
    suffix: str


@dataclass(frozen=True)
class Limits:
    """How to read: the most pixels to decode, and which array of a container to take."""

    max_pixels: int = MAX_PIXELS
    key: str | None = None

    def admit(self, pixels: int) -> None:
        if pixels > self.max_pixels:
            raise FileError(
                f"it has {pixels:,} pixels, above the limit of {self.max_pixels:,}. "
                "Raise --max-pixels if it is meant to be so large."
            )
        if not pixels:
            raise FileError("it holds an empty image.")


def channels_last(shape: tuple[int, ...]) -> bool:
    return len(shape) > 2 and shape[-1] <= 4


def pixel_count(shape: tuple[int, ...]) -> int:
    return math.prod(shape[:-1] if channels_last(shape) else shape)


def from_array(array: np.ndarray, key: str | None = None) -> Document:
    """``(H, W)``, ``(H, W, C)``, ``(N, H, W)``, ``(N, H, W, C)`` or ``(N, C, H, W)`` as pages.

    A last axis of up to 4 entries is taken as the channels.
    """
    if not 2 <= array.ndim <= 4 or array.dtype.kind not in "biufc":
        raise FileError(
            f"it holds {array.dtype} of shape {array.shape}, which is no image. "
            "Store numbers in 2 to 4 dimensions."
        )
    last, ndim = channels_last(array.shape), array.ndim
    planes = np.moveaxis(array, -1, -3) if last else array
    if ndim < 4:
        planes = planes[None] if last else planes.reshape(-1, 1, *planes.shape[-2:])
    colours = "rgb" if planes.shape[1] == 3 else "minisblack"
    return Document(
        [Page(page, None, colours) for page in planes], {"key": key, "layout": (ndim, last)}
    )


def to_array(document: Document) -> np.ndarray:
    """The inverse of :func:`from_array`; pictures come out with their channels last."""
    if "layout" not in document.extras:
        pages = [page.interleave() for page in document.pages]
        return pages[0] if len(pages) == 1 else np.stack(pages)
    (ndim, last), planes = (
        document.extras["layout"],
        np.stack([page.pixels for page in document.pages]),
    )
    if last:
        planes = np.moveaxis(planes, 1, -1)
        return planes[0] if ndim == 3 else planes
    return planes if ndim == 4 else planes[:, 0] if ndim == 3 else planes[0, 0]


def upright(planes: np.ndarray, orientation: int) -> np.ndarray:
    """Undo an EXIF or TIFF orientation on an array whose first two axes are rows and columns."""
    if orientation in (5, 6, 7, 8):
        planes = planes.swapaxes(0, 1)
    if orientation in (2, 3, 6, 7):
        planes = planes[:, ::-1]
    return planes[::-1] if orientation in (3, 4, 7, 8) else planes
