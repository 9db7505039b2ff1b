"""ADMM sweeps, written as increments from a point so that they can run in float32.

A sweep takes ``p = prox_{rho f*}(z + rho u)``, solves ``H d = -(gradient + sum K'p)`` with
``H = Hessian + sum rho K'K``, and moves ``x`` by ``d`` and ``z`` to ``p + rho K d``, relaxed.
The gradient is never formed: ``drift = gradient + sum K'z`` obeys a recurrence, so with an exact
inverse a sweep does not touch the data's operator.
"""

import torch
from torch import Tensor

from ..linalg.batch import add_all, dot, ratio, spread
from .point import Point
from .problem import Problem
from .system import Direction, System, uniform

# A proximal term, relative to the penalties' stiffness, that keeps H definite.
_SHIFT = 1e-4
# With a varying Hessian the sweeps converge only for relaxations below 1.5.
_CURVED_RELAXATION = 1.4


class Sweeper:
    """Runs sweeps from ``point`` in the precision of ``work``.

    Where no exact inverse exists, each sweep takes ``steps`` conjugate-gradient steps (at most
    ``most_steps``). With ``recycle`` they start from, and stay conjugate to, the previous sweep's
    step, which is free and removes the slowest part of the error.
    """

    def __init__(
        self, problem: Problem, work: Problem, point: Point, steps: Tensor, most_steps: int, recycle: bool
    ) -> None:
        self.work, self.start, dtype = work, point.x, work.space.dtype
        self.steps, self.most_steps, self.recycle = steps, most_steps, recycle
        self.moving = sorted(work.nonsmooth + work.curved)
        self.u = {j: point.u[j].to(dtype, copy=True) for j in self.moving}
        self.z = {j: point.multiplier(j).to(dtype, copy=True) for j in self.moving}
        self.duals = {j: work.terms[j].f.tracker(True) for j in work.nonsmooth}
        self.hessians = {
            j: f.hessian(point.u[j].to(dtype)) for j, (f, _) in enumerate(work.terms) if f.quadratic
        }
        offsets = (problem.terms[j].K.adjoint(point.multiplier(j) - point.p[j]) for j in work.nonsmooth)
        self.drift = add_all([point.force, *offsets]).to(dtype, copy=True)
        self.moved = torch.zeros_like(self.drift)
        self.previous: tuple[Tensor, Tensor] | None = None
        self.penalty = point.penalty
        #: Per sample, the sum over sweeps of the squared share of the residual that CG left.
        self.left = torch.zeros_like(point.penalty[:, 0])
        self.count = self.applications = 0

    def tune(self, penalty: Tensor, stiffness: Tensor) -> None:
        """Use these penalties; those of curved terms bound their Hessians."""
        terms = self.work.terms
        weights = [self.hessians.get(j) or uniform(penalty[:, j], K.range) for j, (_, K) in enumerate(terms)]
        self.penalty, self.stiffness = penalty, stiffness
        self.system = System(terms, weights, _SHIFT * stiffness, self.work.space)
        self.inverse = self.work.preconditioner.invert(self.system)
        if self.previous is not None:
            self.previous = self.previous[0], self.system(self.previous[0])
            self.applications += 1

    def _descend(self, r: Tensor) -> tuple[Tensor, Tensor]:
        """``d`` with ``H d`` near ``r``, and ``H d``."""
        basis = [(*self.previous, dot(*self.previous))] if self.previous else []
        d = image = torch.zeros_like(r)
        first = None
        for v, hv, energy in basis:
            length = spread(ratio(dot(r, v), energy), r)
            d, image = length * v, length * hv
        for step in range(self.most_steps):
            rest = r - image
            y = self.inverse.apply(rest)
            size = dot(rest, y)
            for v, hv, energy in basis:
                y = torch.addcmul(y, spread(ratio(dot(y, hv), energy), y), v, value=-1)
            hy = self.system(y)
            energy = dot(y, hy)
            length = spread(ratio(dot(rest, y), energy * (step < self.steps)).nan_to_num(0, 0, 0), y)
            d, image = torch.addcmul(d, length, y), torch.addcmul(image, length, hy)
            basis = [*basis[: self.previous is not None], (y, hy, energy)]
        self.applications += self.most_steps
        if self.recycle:
            self.previous = d, image
        return d, image

    def sweep(self, relaxation: float) -> None:
        work, weights = self.work, self.system.weights
        changes, r = {}, self.drift
        for j in self.moving:
            f, K = work.terms[j]
            rho = weights[j].diagonal
            p = f.gradient(self.u[j]) if f.smooth else self.duals[j](torch.addcmul(self.z[j], rho, self.u[j]), rho)
            changes[j] = p - self.z[j]
            r = r + K.adjoint(changes[j])
        # The step is -d throughout, which saves negating r.
        d, image = (self.inverse.apply(r), None) if self.inverse.exact else self._descend(r)
        images = {j: work.terms[j].K.forward(d) for j in self.moving}
        self.count += 1
        if work.curved:
            relaxation = min(relaxation, _CURVED_RELAXATION)
            taken = self._respects_curvature(changes, images, relaxation)
            if taken is not None:
                d, image = d * spread(taken, d), r if image is None else image
                image = torch.lerp(r - self.drift, image, spread(taken, d))
                images = {j: kd * spread(taken, kd) for j, kd in images.items()}
                changes = {j: q * spread(taken, q) for j, q in changes.items()}
        for j in self.moving:
            self.u[j].sub_(images[j], alpha=relaxation)
            self.z[j].add_(changes[j], alpha=relaxation)
            self.z[j].addcmul_(weights[j].diagonal, images[j], value=-relaxation)
        self.moved.sub_(d, alpha=relaxation)
        if image is None:
            self.drift.mul_(1 - relaxation)
        else:
            self.drift.lerp_(r - image, relaxation)

    def _respects_curvature(
        self, changes: dict[int, Tensor], images: dict[int, Tensor], relaxation: float
    ) -> Tensor | None:
        """If a step exceeds a curved term's bound, raise that and say which samples may move."""
        penalty, taken = self.penalty.clone(), torch.ones_like(self.steps, dtype=torch.bool)
        for j in self.work.curved:
            step, before = -relaxation * images[j], changes[j] + self.z[j]
            rise = self.work.terms[j].f.gradient(self.u[j] + step) - before
            noise = (4 * torch.finfo(step.dtype).eps) ** 2 * dot(before, before)
            within = dot(rise, rise) <= 1.05 * penalty[:, j] * dot(rise, step).abs() + noise
            penalty[:, j] *= torch.where(within, 1, 3)
            taken &= within
        if taken.all():
            return None
        self.tune(penalty, self.stiffness)
        return taken

    def iterate(self) -> Direction:
        """The current ``(x, z)``, in the precision of the starting point."""
        z = (self.z[j].to(self.start.dtype, copy=True) if j in self.duals else None for j in range(len(self.work.terms)))
        return Direction(self.start + self.moved, tuple(z))
