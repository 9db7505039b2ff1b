"""The processes of a run: one, or those that ``torchrun`` started."""

import datetime
import os
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from typing import Any

import torch
import torch.distributed as dist

from .errors import UsageError

# A process may wait for the others for as long as their share of the files takes.
_PATIENCE = datetime.timedelta(days=30)


@dataclass(frozen=True)
class Cluster:
    rank: int = 0
    size: int = 1

    def gather(self, value: Any) -> list[Any]:
        """Every process's ``value``, once all have arrived."""
        values = [value] * self.size
        if self.size > 1:
            dist.all_gather_object(values, value)
        return values


@contextmanager
def joined() -> Iterator[Cluster]:
    """Only plans and counts pass between processes, so gloo serves on any device."""
    if int(os.environ.get("WORLD_SIZE", "1")) == 1 or "RANK" not in os.environ:
        yield Cluster()
        return
    dist.init_process_group("gloo", timeout=_PATIENCE)
    try:
        yield Cluster(dist.get_rank(), dist.get_world_size())
    finally:
        dist.destroy_process_group()


def pick_device(name: str | None) -> torch.device:
    """The named device, or the best one present; each local process takes a GPU of its own."""
    if name is None:
        name = (
            "cuda"
            if torch.cuda.is_available()
            else "mps"
            if torch.backends.mps.is_available()
            else "cpu"
        )
    if name == "cuda" and torch.cuda.is_available():
        name = f"cuda:{int(os.environ.get('LOCAL_RANK', '0')) % torch.cuda.device_count()}"
    try:
        torch.zeros(1, device=name).cpu()
    except (RuntimeError, AssertionError, ImportError) as error:
        raise UsageError(
            f"--device {name} is not available ({str(error).splitlines()[0]}). Try --device cpu."
        ) from error
    return torch.device(name)
