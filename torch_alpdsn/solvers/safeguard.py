"""The nonmonotone test that ends a Newton phase which has stopped making progress.

A phase lasts while it lowers the best residual by a fixed factor within a bounded number of steps.
Otherwise the method returns to the best point and sweeps again, and each cycle that gains nothing
narrows the next, towards plain ADMM. So either the residual falls geometrically along a
subsequence, or the iterates become those of a convergent splitting method.
"""

from dataclasses import dataclass

import torch
from torch import Tensor

from ..linalg.batch import choose
from .point import Multipliers, Point

# The best residual must fall by this factor within this many steps (more after each failure), and
# no step may exceed it by the last factor.
_DECREASE, _MEMORY, _BLOW_UP = 0.7, 15, 1e3


@dataclass
class Safeguard:
    #: The point to return to if Newton fails, and its residual.
    refuge: tuple[Tensor, Multipliers]
    reference: Tensor
    #: Newton steps since the reference last fell; Newton phases that failed.
    misses: Tensor
    failures: Tensor

    @staticmethod
    def at(point: Point) -> "Safeguard":
        never = torch.full_like(point.penalty[:, 0], torch.inf)
        zero = torch.zeros_like(never, dtype=torch.long)
        return Safeguard((point.x, point.z), never, zero, zero)

    def review(
        self, point: Point, residual: Tensor, in_newton: Tensor
    ) -> tuple["Safeguard", Tensor]:
        """The safeguard after a step to ``point``, and which samples must retreat."""
        settled = ~in_newton | (residual < _DECREASE * self.reference)
        misses = torch.where(settled, 0, self.misses + 1)
        retreat = ~settled & (
            (misses > _MEMORY * (1 + self.failures)) | (residual > _BLOW_UP * self.reference)
        )
        refuge = choose(settled, (point.x, point.z), self.refuge)
        reference = torch.where(settled, residual, self.reference)
        return Safeguard(refuge, reference, misses, self.failures + retreat), retreat
