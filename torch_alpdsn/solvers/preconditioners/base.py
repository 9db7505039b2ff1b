"""The interface of a preconditioner."""

from abc import ABC, abstractmethod
from collections.abc import Sequence
from functools import cached_property
from typing import NamedTuple

from torch import Tensor

from ...linalg.batch import Apply, Space
from ..point import Point
from ..problem import Problem, Term
from ..system import Reduction, System
from .majorant import Majorant


class Inverse(NamedTuple):
    """An approximation of ``H^-1``, and whether it is ``H^-1`` itself."""

    apply: Apply
    exact: bool
    #: Where ``apply`` inverts a slightly larger map: that map less ``H``.
    surplus: Apply | None = None


class Preconditioner(ABC):
    def __init__(self, terms: Sequence[Term], space: Space) -> None:
        self.terms, self.space = terms, space

    @abstractmethod
    def invert(self, system: System) -> Inverse:
        """For any system over these terms."""

    def invert_sweep(self, system: System) -> Inverse:
        """For a cycle of sweeps, which may cut corners as it starts from the true residual."""
        return self.invert(system)

    def invert_newton(self, reduction: Reduction, problem: Problem, point: Point) -> Inverse:
        """For the Newton system at ``point``, where knowing the active set may help."""
        return self.invert(reduction.system)

    @cached_property
    def tapers(self) -> bool:
        """Whether penalties that halve at the edges make the system diagonal in whole cosines."""
        return False

    @property
    def fitted(self) -> bool:
        """Whether it fits the data's operator nearly exactly, at the expense of the others."""
        return False

    @cached_property
    def majorant(self) -> Majorant | None:
        """A bound on the sweeps' system, where it may serve them better than Krylov steps."""
        return None

    def typical_gain(self, j: int) -> Tensor | None:
        """Per sample, the geometric mean of the eigenvalues of ``K'K``, where they are known."""
        return None

    def polish(self, problem: Problem, point: Point) -> Tensor | None:
        """``x`` moved on to the face that the active set describes, if that can be done."""
        return None
