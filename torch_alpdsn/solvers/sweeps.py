"""ADMM sweeps, written as increments from a point so that they can run in float32.

A sweep takes ``p = prox_{rho f*}(z + rho u)``, solves ``H d = gradient + sum K'p`` with
``H = Hessian + sum rho K'K``, and moves ``x`` by ``-d`` and ``z`` to ``p - rho K d``, relaxed.
The gradient is never formed: ``drift = gradient + sum K'z`` obeys a recurrence, so with an exact
inverse a sweep does not touch the data's operator. A smooth term whose Hessian varies is treated
alike, with its gradient as ``p`` and a bound on its Hessian as ``rho``.
"""

from abc import ABC, abstractmethod
from collections.abc import Callable

import torch
from torch import Tensor

from ..functions.base import Function
from ..linalg.batch import add_all, dot, norm, ratio, spread
from ..linalg.recycling import Recycler
from ..linalg.symmetric import Symmetric
from .point import Point
from .preconditioners import Inverse
from .problem import Problem
from .system import Direction, System, uniform

# A proximal term, relative to the penalties' stiffness, that keeps H definite.
SHIFT = 1e-4
# With a varying Hessian the sweeps converge only for relaxations below 1.5.
_CURVED_RELAXATION = 1.4
# The factor by which a Hessian's bound rises when a step proves it too low.
_BOUND_GROWTH = 3


def _dual_map(f: Function, rough: bool) -> Callable[[Tensor, Tensor], Tensor]:
    return f.tracker(True) if rough else lambda v, step: f.resolve_conjugate(v, step)[0]


class Sweeps(ABC):
    """The variables of a run of sweeps from ``point``, in the precision of ``work``."""

    def __init__(self, work: Problem, point: Point) -> None:
        self.work, self.start, dtype = work, point.x, work.space.dtype
        self.moving = sorted(work.nonsmooth + work.curved)
        self.u = {j: point.u[j].to(dtype, copy=True) for j in self.moving}
        self.z = {j: point.multiplier(j).to(dtype, copy=True) for j in self.moving}
        # Only sweeps below the data's precision may approximate, so the last ones are exact.
        self.duals = {j: _dual_map(work.terms[j].f, dtype != point.x.dtype) for j in work.nonsmooth}
        self.hessians = {
            j: f.hessian(point.u[j].to(dtype)) for j, (f, _) in enumerate(work.terms) if f.quadratic
        }
        self.moved, self.penalty = work.space.zeros(), point.penalty
        #: Sweeps so far, each counted once for every Krylov step that it took.
        self.cost = 0
        self.nothing = work.space.scalars(0)

    @abstractmethod
    def tune(self, penalty: Tensor, stiffness: Tensor) -> None:
        """Use these penalties from now on."""

    @abstractmethod
    def sweep(self, relaxation: float, measure: bool = False) -> Tensor:
        """One sweep. With ``measure``, the share of the linear residual left (0 if none is)."""

    def iterate(self) -> Direction:
        """The current ``(x, z)``, in the precision of the starting point."""
        z = (
            self.z[j].to(self.start.dtype, copy=True) if j in self.duals else None
            for j in range(len(self.work.terms))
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
    ) -> None:
        super().__init__(work, point)
        self.invert, self.steps, self.recycler = invert, steps, Recycler(recycle)
        offsets = (
            problem.terms[j].K.adjoint(point.multiplier(j) - point.p[j]) for j in work.nonsmooth
        )
        self.drift = add_all([point.force, *offsets]).to(work.space.dtype, copy=True)
        self.stiffness = point.penalty[:, 0]

    def _uniform(self, penalty: Tensor, j: int) -> Symmetric:
        return uniform(penalty[:, j], self.work.terms[j].K.range)

    def tune(self, penalty: Tensor, stiffness: Tensor) -> None:
        """Use these penalties; those of curved terms bound their Hessians."""
        terms, space = self.work.terms, self.work.space
        if self.recycler.kept:
            rises = [self._uniform(penalty - self.penalty, j) for j in self.moving]
            shift = SHIFT * (stiffness - self.stiffness)
            self.recycler.add_to_matrix(
                System([terms[j] for j in self.moving], rises, shift, space)
            )
        self.penalty, self.stiffness = penalty, stiffness
        weights = [self.hessians.get(j) or self._uniform(penalty, j) for j in range(len(terms))]
        self.system = System(terms, weights, SHIFT * stiffness, space)
        self.inverse = self.invert(self.system)

    def sweep(self, relaxation: float, measure: bool = False) -> Tensor:
        work, weights = self.work, self.system.weights
        changes, r = {}, self.drift
        for j in self.moving:
            (f, K), rho = work.terms[j], weights[j].diagonal
            p = (
                f.gradient(self.u[j])
                if f.smooth
                else self.duals[j](torch.addcmul(self.z[j], rho, self.u[j]), rho)
            )
            changes[j] = p - self.z[j]
            r = r + K.adjoint(changes[j])
        (apply, exact, surplus), leftover = self.inverse, self.nothing
        if exact or surplus:
            d = apply(r)
            rest = surplus(d) if surplus else None
            self.cost += 1
        else:
            d, rest = self.recycler.solve(self.system, apply, r, self.steps)
            self.cost += self.steps
            if measure:
                leftover = ratio(norm(rest), norm(r)).clamp(min=torch.finfo(r.dtype).tiny)
        images = {j: work.terms[j].K.forward(d) for j in self.moving}
        if work.curved:
            relaxation = min(relaxation, _CURVED_RELAXATION)
            if (taken := self._test_bounds(changes, images, relaxation)) is not None:
                share = spread(taken, d)
                d, rest = d * share, self.drift.lerp(0 * r if rest is None else rest, share)
                images, changes = (
                    {j: v * spread(taken, v) for j, v in part.items()} for part in (images, changes)
                )
        for j in self.moving:
            self.z[j].add_(changes[j], alpha=relaxation)
            self.z[j].addcmul_(weights[j].diagonal, images[j], value=-relaxation)
            self.u[j].sub_(images[j], alpha=relaxation)
        self.moved.sub_(d, alpha=relaxation)
        if rest is None:
            self.drift.mul_(1 - relaxation)
        else:
            self.drift.lerp_(rest, relaxation)
        self.drift.addcmul_(self.system.shift, d, value=relaxation)
        return leftover

    def _test_bounds(
        self, changes: dict[int, Tensor], images: dict[int, Tensor], relaxation: float
    ) -> Tensor | None:
        """If a step exceeds a curved term's bound, raise that and say which samples may move."""
        penalty, taken = self.penalty.clone(), torch.ones_like(self.stiffness, dtype=torch.bool)
        for j in self.work.curved:
            step, before = -relaxation * images[j], changes[j] + self.z[j]
            rise = self.work.terms[j].f.gradient(self.u[j] + step) - before
            noise = torch.finfo(step.dtype).eps * dot(before, before)
            excess = dot(rise, rise) - penalty[:, j] * dot(rise, step).abs()
            within = (excess <= noise) & self.work.terms[j].f.value(self.u[j] + step).isfinite()
            penalty[:, j] *= torch.where(within, 1, _BOUND_GROWTH)
            taken &= within
        if taken.all():
            return None
        self.tune(penalty, self.stiffness)
        return taken
