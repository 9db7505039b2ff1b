"""Keeping a solve at full precision, whatever shortcuts the surrounding program allows."""

import threading
import warnings
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager, suppress
from typing import Any

import torch

_LOCK, _RESTORE = threading.Lock(), ExitStack()
_solves = 0
# torch 2.9 alone complains when its older switches are read, as they must be below.
if torch.__version__.startswith("2.9."):
    warnings.filterwarnings("ignore", "Please use the new API settings to control TF32")


def _forbid_shortcuts() -> None:
    """TF32 and bfloat16 products have about three digits, which no tolerance survives."""
    backends: Any = torch.backends
    places: tuple[Any, ...] = backends.cuda.matmul, backends.cudnn.conv, backends.cudnn.rnn
    places += backends.mkldnn.matmul, backends.mkldnn.conv
    rough = [place for place in places if place.fp32_precision in ("tf32", "bf16")]
    for place in rough:
        _RESTORE.callback(setattr, place, "fp32_precision", place.fp32_precision)
    # torch refuses to read its older switches once they disagree with the newer ones.
    with suppress(RuntimeError):
        if backends.cudnn.allow_tf32:
            backends.cudnn.allow_tf32 = False
            _RESTORE.callback(setattr, backends.cudnn, "allow_tf32", True)
    with suppress(RuntimeError):
        if (level := torch.get_float32_matmul_precision()) != "highest":
            torch.set_float32_matmul_precision("highest")
            _RESTORE.callback(torch.set_float32_matmul_precision, level)
    for place in rough:
        place.fp32_precision = "ieee"


@contextmanager
def full_precision() -> Iterator[None]:
    """The backends' switches belong to the process, so they come back when the last solve ends."""
    global _solves
    accelerator = torch.accelerator.current_accelerator()
    cast = accelerator is not None and torch.is_autocast_enabled(accelerator.type)
    kind = accelerator.type if accelerator is not None and cast else "cpu"
    with _LOCK:
        if not _solves:
            _forbid_shortcuts()
        _solves += 1
    try:
        with torch.autocast("cpu", enabled=False), torch.autocast(kind, enabled=False):
            yield
    finally:
        with _LOCK:
            _solves -= 1
            if not _solves:
                _RESTORE.close()
