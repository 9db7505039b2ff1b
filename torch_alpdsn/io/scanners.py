"""What a CT scanner's files say beside their projections: Data Exchange, NXtomo, and folders."""

import re
from dataclasses import dataclass, replace
from pathlib import Path, PurePosixPath
from typing import Any

import h5py
import numpy as np

from . import containers, hdf5, kind_of, reader, stacks
from .entry import pick
from .source import FileError, Source
from .stacks import Stack

# NXtomo's image keys.
_PROJECTION, _FLAT, _DARK = 0, 1, 2
_FIELD_NAMES = {"flat": r"flat|white|open.?beam", "dark": r"dark"}


@dataclass(frozen=True)
class Recording:
    stack: Stack
    #: Whether the stack is known to be ``(angles, rows, detectors)``.
    projections: bool = False
    #: ``(rows, detectors)``, averaged over their frames.
    flat: np.ndarray | None = None
    dark: np.ndarray | None = None
    degrees: np.ndarray | None = None


def _degrees(angles: Any) -> np.ndarray:
    values, unit = np.ravel(angles[()]).astype(float), hdf5.text(angles.attrs.get("units", ""))
    # Where no unit is given, a scan of no more than 2 pi is in radians.
    radians = unit.lower().startswith("rad") or (not unit and 0 < np.ptp(values) < 2.01 * np.pi)
    return np.rad2deg(values) if radians else values


def _exchange(path: Path, group: Any, stack: Stack) -> Recording:
    fields = (
        stacks.of_dataset(path, f"{group.name}/{name}").mean_frame()
        if name in group and group[name].size
        else None
        for name in ("data_white", "data_dark")
    )
    # Files may be stored as sinograms, which their axes then say.
    ordered = not hdf5.text(group["data"].attrs.get("axes", "theta")).startswith("y")
    flat, dark = (
        fields
        if ordered
        else (group[n][()].mean(1) if n in group else None for n in ("data_white", "data_dark"))
    )
    return Recording(
        stack, ordered, flat, dark, _degrees(group["theta"]) if "theta" in group else None
    )


def _nexus(entry: Any, stack: Stack) -> Recording | None:
    def find(*names: str) -> Any:
        return next((entry[name] for name in names if entry.get(name) is not None), None)

    keys = find("instrument/detector/image_key", "data/image_key")
    angles = find("sample/rotation_angle", "data/rotation_angle")
    if keys is None or angles is None:
        return None
    keys, degrees = np.ravel(keys[()]), _degrees(angles)
    if not len(keys) == len(degrees) == stack.shape[0] or _PROJECTION not in keys:
        raise FileError(
            f"its {stack.shape[0]} frames have {len(degrees)} angles and {len(keys)} image keys, "
            f"of which {(keys == _PROJECTION).sum()} mark projections. Check that it is whole."
        )
    # Frames taken only for alignment are marked apart.
    control = find("instrument/detector/image_key_control")
    views = (keys == _PROJECTION) & (True if control is None else np.ravel(control[()]) != -1)
    flat, dark = (
        stack.mean_frame(np.flatnonzero(keys == k).tolist()) if k in keys else None
        for k in (_FLAT, _DARK)
    )
    stack = replace(
        stack.only_frames(np.flatnonzero(views)), meta={"name": "entry/data/data", "nexus": True}
    )
    return Recording(stack, True, flat, dark, degrees[views])


def _folder(folder: Path) -> Recording:
    paths = stacks.tiffs_in(folder)
    named = {
        kind: [p for p in paths if re.search(words, p.name, re.I)]
        for kind, words in _FIELD_NAMES.items()
    }
    views = [p for p in paths if p not in named["flat"] and p not in named["dark"]]
    if not views:  # Every name has that word, so it is the sample's.
        return Recording(stacks.of_files(paths), True)
    flat = [p for p in named["flat"] if p not in named["dark"]]
    fields = (stacks.of_files(own).mean_frame() if own else None for own in (flat, named["dark"]))
    return Recording(stacks.of_files(views), True, *fields)


def open_scan(source: Source, most: int) -> Recording:
    if source.path.is_dir():
        return _folder(source.path)
    stack = stacks.open_stack(source, most)
    if (
        kind_of(source.path) != "containers"
        or "matlab" in stack.meta
        or not h5py.is_hdf5(source.path)
    ):
        return Recording(stack)
    with reader(source), h5py.File(source.path, "r") as file:
        name = PurePosixPath("/", pick(containers.entries(source.path), source.name).name)
        if name.name == "data" and name.parent.name.startswith("exchange") and not stack.single:
            return _exchange(source.path, file[str(name.parent)], stack)
        found = (_nexus(file[str(above)], stack) for above in name.parents)
        return next((one for one in found if one is not None), Recording(stack))
