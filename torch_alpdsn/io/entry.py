"""Choosing one of a container's arrays."""

from collections.abc import Hashable
from pathlib import Path, PurePosixPath
from typing import NamedTuple

from .source import FileError

# Among several arrays, one of these names is taken without being asked for.
_USUAL_NAMES = ("data", "image", "images", "img", "sinogram", "sino", "kspace")


class Entry(NamedTuple):
    #: With / for nesting.
    name: str
    #: ``None`` where it cannot be known.
    shape: tuple[int, ...] | None
    #: The same for all the names of one array.
    identity: Hashable
    #: The file marks it as its main array.
    main: bool = False
    #: Why it cannot be read, and the cure.
    fault: str | None = None
    files: tuple[Path, ...] = ()


def _plain(name: str) -> str:
    return name.replace(".", "/").strip("/")


def _chosen(entries: list[Entry], name: str | None) -> Entry:
    if not entries:
        raise FileError(
            "it holds no array of numbers. Pickled objects are never loaded; save plain arrays."
        )
    if name is not None and entries[0].name:
        exact = [entry for entry in entries if entry.name == name.strip("/")]
        found = exact or [entry for entry in entries if _plain(entry.name) == _plain(name)]
        if not found:
            names = ", ".join(entry.name for entry in entries)
            raise FileError(f"it has no array {name!r}. Name one of {names}.")
        return found[0]
    images = [e for e in entries if e.shape is None or sum(n > 1 for n in e.shape) >= 2] or entries
    usual = [e for e in images if PurePosixPath(e.name).name.lower() in _USUAL_NAMES]
    for group in ([e for e in images if e.main], usual, images):
        if len({entry.identity for entry in group}) == 1:
            return group[0]
    names = ", ".join(entry.name for entry in images)
    raise FileError(f"it holds several arrays: {names}. Choose one with FILE:NAME or --key.")


def pick(entries: list[Entry], name: str | None) -> Entry:
    """The array called ``name``, with / or . for nesting; or else the one that is surely meant."""
    entry = _chosen(entries, name)
    if entry.fault:
        raise FileError(f"its array {entry.name} {entry.fault}.")
    return entry
