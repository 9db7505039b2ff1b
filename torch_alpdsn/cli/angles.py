"""``--angles``."""

import math

import numpy as np

from ..io import tables
from .errors import UsageError
from .tasks import Task


class Angles:
    """``--angles``: a list from a file, or ``START:STOP[:STEP or COUNT]`` without ``STOP``."""

    def __init__(self, task: Task) -> None:
        text, self.radians = task.arguments.angles, task.arguments.radians
        self.listed: np.ndarray | None = None
        self.third: list[float] = []
        if "angles" in task.helpers or ":" not in text:
            self.listed = task.helper("angles", tables.read_vector)
            return
        try:
            self.start, self.stop, *self.third = (float(part) for part in text.split(":"))
            sound = len(self.third) < 2 and all(self.third) and self.start != self.stop
        except ValueError:
            sound = False
        if not sound or not math.isfinite(self.start + self.stop + sum(self.third)):
            raise UsageError(
                f"--angles {text} is no file and no range. Give START:STOP, as in 0:180."
            )

    def for_views(self, views: int) -> np.ndarray | None:
        """The degrees of a scan with that many views, if it can have that many."""
        if self.listed is not None:
            angles = self.listed
        elif not self.third or self.third == [views]:
            angles = np.linspace(self.start, self.stop, views, endpoint=False)
        elif math.ceil((self.stop - self.start) / self.third[0] - 1e-9) == views:
            angles = self.start + self.third[0] * np.arange(views)
        else:
            return None
        return None if len(angles) != views else np.rad2deg(angles) if self.radians else angles

    @property
    def counted(self) -> bool:
        """Whether they say how many views there are."""
        return self.listed is not None or bool(self.third)
