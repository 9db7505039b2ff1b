"""ADMM sweeps, written as increments from a point so that they can run in float32.

A sweep takes ``p = prox_{rho f*}(z + rho u)``, solves ``H d = gradient + sum K'p`` with
``H = Hessian + sum rho K'K``, and moves ``x`` by ``-d`` and ``z`` to ``p - rho K d``, relaxed.
The gradient is never formed: ``drift = gradient + sum K'z`` obeys a recurrence, so with an exact
inverse a sweep does not touch the data's operator. A smooth term whose Hessian varies is treated
alike, with its gradient as ``p`` and a bound on its Hessian as ``rho``.
"""

from abc import ABC, abstractmethod
from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor

from ...kernels.vectors import follow
from ...linalg.batch import dot, norm, ratio
from ...linalg.compiling import Compiler
from ...linalg.recycling import Recycler
from ...linalg.symmetric import Symmetric
from ..point import Point
from ..preconditioners import Inverse
from ..preconditioners.system import System, uniform
from ..problem import Problem
from ..reduction import Direction
from .splitting import split

# A proximal term, relative to the penalties' stiffness, that keeps H definite.
SHIFT = 1e-4
# With a varying Hessian the sweeps converge only for relaxations below 1.5.
_CURVED_RELAXATION = 1.4
# The factor by which a Hessian's bound rises when a step proves it too low.
_BOUND_GROWTH = 3


class Sweeps(ABC):
    """The variables of a run of sweeps from ``point``, in the precision of ``work``.

    `advance` is one sweep. It updates fixed buffers and never waits for the device, so that a
    ``compiler`` can make one graph of it.
    """

    def __init__(
        self, work: Problem, point: Point, less_multipliers: bool, compiler: Compiler | None
    ) -> None:
        self.work, self.start, self.compiler, dtype = work, point.x, compiler, work.space.dtype
        self.split = split(work, point, less_multipliers, compiler is not None)
        self.hessians = {
            j: f.hessian(point.u[j].to(dtype)) for j, (f, _) in enumerate(work.terms) if f.quadratic
        }
        self.moved, self.penalty = work.space.zeros(), point.penalty
        #: Sweeps so far, each counted once for every Krylov step that it took.
        self.cost = 0
        self.nothing = work.space.scalars(0)
        self._numbers: dict[float, Tensor] = {}

    @abstractmethod
    def tune(self, penalty: Tensor, stiffness: Tensor) -> None:
        """Use these penalties from now on."""

    @abstractmethod
    def sweep(self, relaxation: float, measure: bool = False) -> Tensor:
        """One sweep. With ``measure``, the share of the linear residual left (0 if none is)."""

    @abstractmethod
    def advance(self, *relaxations: Tensor) -> Any: ...

    def _run(self, *relaxations: float) -> Any:
        for value in relaxations:
            if value not in self._numbers:
                self._numbers[value] = self.nothing.new_full((1,), value)
        numbers = [self._numbers[value] for value in relaxations]
        # The first sweep fills the caches, which a graph cannot do.
        if self.compiler is None or not self.cost:
            return self.advance(*numbers)
        return self.compiler.run(type(self).advance, self, *numbers)

    def iterate(self) -> Direction:
        """The current ``(x, z)``, in the precision of the starting point. Sweeps change it."""
        found, work = self.split.settled().z, self.work
        z = (
            found[j].to(self.start.dtype) if j in work.nonsmooth else None
            for j in range(len(work.terms))
        )
        return Direction(self.start + self.moved, tuple(z))


class Sweeper(Sweeps):
    """Where no exact inverse exists, each sweep takes ``steps`` conjugate-gradient steps."""

    def __init__(
        self,
        problem: Problem,
        work: Problem,
        point: Point,
        invert: Callable[[System], Inverse],
        steps: int,
        recycle: bool,
        compiler: Compiler | None = None,
    ) -> None:
        super().__init__(work, point, True, compiler)
        self.invert, self.steps, self.recycler = invert, steps, Recycler(recycle)
        self.drift = point.force.clone()
        for j in work.nonsmooth:
            self.drift += problem.terms[j].K.adjoint(point.multiplier(j) - point.p[j])
        self.drift = self.drift.to(work.space.dtype)
        self.stiffness = point.penalty[:, 0]

    def _uniform(self, penalty: Tensor, j: int) -> Symmetric:
        return uniform(penalty[:, j], self.work.terms[j].K.range)

    def tune(self, penalty: Tensor, stiffness: Tensor) -> None:
        """Use these penalties; those of curved terms bound their Hessians."""
        terms, space, moving = self.work.terms, self.work.space, self.split.terms
        if self.recycler.kept:
            rises = [self._uniform(penalty - self.penalty, j) for j in moving]
            shift = SHIFT * (stiffness - self.stiffness)
            self.recycler.add_to_matrix(System([terms[j] for j in moving], rises, shift, space))
        self.penalty, self.stiffness = penalty, stiffness
        weights = [self.hessians.get(j) or self._uniform(penalty, j) for j in range(len(terms))]
        self.system = System(terms, weights, SHIFT * stiffness, space)
        self.inverse = self.invert(self.system)
        self.split.tune(penalty)

    def sweep(self, relaxation: float, measure: bool = False) -> Tensor:
        curved = self.work.curved
        r, rest, exceeded = self._run(min(relaxation, _CURVED_RELAXATION) if curved else relaxation)
        iterative = not (self.inverse.exact or self.inverse.surplus)
        self.cost += self.steps if iterative else 1
        if curved and exceeded.any():
            self.tune(torch.where(exceeded, _BOUND_GROWTH, 1) * self.penalty, self.stiffness)
        if not (measure and iterative):
            return self.nothing
        return ratio(rest, r).clamp(min=torch.finfo(r.dtype).tiny)

    def advance(self, relaxation: Tensor) -> tuple[Tensor, Tensor, Tensor | None]:  # type: ignore[override]
        """Gives the sizes of an inexact step's right-hand side and of what it left, and which
        terms' bounds it exceeded."""
        r, (apply, exact, surplus) = self.split.pull(self.drift), self.inverse
        sizes, exceeded = (self.nothing, self.nothing), None
        if exact or surplus:
            d = apply(r)
            rest = surplus(d) if surplus else None
        else:
            d, rest = self.recycler.solve(self.system, apply, r, self.steps)
            sizes = norm(r), norm(rest)
        if self.work.curved:
            exceeded = self._exceeded(d, relaxation)
            relaxation = relaxation * ~exceeded.any(1)
        self.split.move(d, relaxation)
        numbers = (v.flatten().expand(len(d)) for v in (self.system.shift, relaxation))
        follow(d, self.moved, self.drift, rest, *numbers)
        return *sizes, exceeded

    def _exceeded(self, d: Tensor, relaxation: Tensor) -> Tensor:
        """``(B, terms)``: where the step would exceed a curved term's bound."""
        exceeded = torch.zeros_like(self.penalty, dtype=torch.bool)
        for j in self.work.curved:
            (f, K), u, before = self.work.terms[j], self.split.u[j], self.split.p[j]
            step = -relaxation * K.forward(d)
            rise = f.gradient(u + step) - before
            noise = torch.finfo(step.dtype).eps * dot(before, before)
            excess = dot(rise, rise) - self.penalty[:, j] * dot(rise, step).abs()
            exceeded[:, j] = ~((excess <= noise) & f.value(u + step).isfinite())
        return exceeded
