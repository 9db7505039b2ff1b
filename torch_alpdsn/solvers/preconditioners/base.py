"""The interface of a preconditioner."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from functools import cached_property
from typing import NamedTuple, Protocol

from torch import Tensor

from ...linalg.batch import Apply, Space
from ...linalg.symmetric import Symmetric
from .majorant import Majorant
from .system import System, Term


class Inverse(NamedTuple):
    """An approximation of ``H^-1``, and whether it is ``H^-1`` itself."""

    apply: Apply
    exact: bool
    #: Where ``apply`` inverts a slightly larger map: that map less ``H``.
    surplus: Apply | None = None


class Face(Protocol):
    """The active set at a point ``x``."""

    x: Tensor
    #: From ``K x`` to a term's proximal point.
    slack: Callable[[int], Tensor]
    #: By term, the flat regions that have been labelled so far.
    labels: dict[int, Tensor]

    def active(self, j: int) -> Tensor:
        """Where term ``j`` holds its argument fixed."""


class Reduction(Protocol):
    """A Newton system in the primal variable."""

    system: System
    penalty: Tensor

    @property
    def face(self) -> Face: ...

    def shifted_inverse(self, j: int, shift: Tensor) -> Symmetric: ...


class Preconditioner(ABC):
    #: The Krylov steps with which a sweep starts out, where the inverse is not exact.
    least_steps = 1

    def __init__(self, terms: Sequence[Term], space: Space) -> None:
        self.terms, self.space = terms, space

    @abstractmethod
    def invert(self, system: System) -> Inverse:
        """For any system over these terms."""

    def invert_sweep(self, system: System) -> Inverse:
        """For a cycle of sweeps, which may cut corners as it starts from the true residual."""
        return self.invert(system)

    def invert_newton(self, reduction: Reduction) -> Inverse:
        """For a Newton system, where knowing the active set may help."""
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

    def polish(self, face: Face) -> Tensor | None:
        """``x`` moved on to the face that the active set describes, if that can be done."""
        return None


class Factorized(Preconditioner):
    """Exact inverses, from the operators' entries."""

    #: About the multiplications of one inverse, for each sample.
    cost: float

    @abstractmethod
    def squares(self, j: int, weight: Tensor, by_rows: bool) -> Tensor:
        """With the operator's entries squared: ``(K * K) w``, or else ``(K * K)' w``."""
