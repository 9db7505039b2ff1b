"""One damped semismooth Newton step, with a short Krylov solve and a step-length test."""

from dataclasses import dataclass, field
from typing import NamedTuple

import torch
from torch import Tensor

from ..linalg.batch import choose, dot, ratio, spread
from ..linalg.krylov import KrylovResult, cg
from .point import Multipliers, Point, evaluate
from .preconditioners import Inverse, Preconditioner
from .problem import Problem
from .system import Damping, Reduction, System, advance, slacks
from .tuning import Tuning, tuning_for
from .units import Units, stiffness

# F is evaluated with this share of the sweeps' penalty. Larger ones predict the active set from
# too far ahead and make the steps diverge.
PENALTY_SHARE = 0.15
# At boldness 1, the primal and dual steps are these multiples of a sweep's.
_PRIMAL_REACH, _DUAL_REACH = 4, 2
# A step is halved, at most this often, while the residual grows by more than this factor.
_HALVINGS, _GROWTH_LIMIT = 3, 2.0
# Boldness leaps after a step that the linear model predicted to within the first share. It creeps
# up while the residual grows by less than the second, and down otherwise.
_PREDICTED, _TOLERATED = 0.35, 1.2
_BOLDNESS_RANGE = (0.1, 1e7)


def damping(problem: Problem, units: Units, penalty: Tensor, boldness: Tensor) -> Damping:
    """``T``, which falls as ``boldness`` rises and so lets the steps lengthen."""
    reach, limit = _DUAL_REACH * penalty * boldness[:, None], tuning_for(problem).bound_stiffness
    for j in problem.nonsmooth:
        if limit is not None and not problem.terms[j].f.factorizes:
            capped = reach[:, j].clamp(
                max=torch.maximum(limit * units.curvature, _DUAL_REACH * penalty[:, j])
            )
            reach[:, j] = torch.where(units.curvature > 0, capped, reach[:, j])
    return Damping(stiffness(problem, units, penalty) / (_PRIMAL_REACH * boldness), 1 / reach)


def weighted_norm(f_x: Tensor, f_z: Multipliers, metric: Damping) -> Tensor:
    """The norm in the metric of ``T^-1``, in which an exact proximal step cannot increase ``F``."""
    squares = dot(f_x, f_x) / metric.primal
    for j, slack in enumerate(f_z):
        if slack is not None:
            squares = squares + dot(slack, slack) / metric.dual[:, j]
    return squares.sqrt().nan_to_num(torch.inf, torch.inf)


@dataclass
class KrylovSolver:
    """Preconditioned CG for a reduced system; it keeps the report of its last solve."""

    system: System
    inverse: Inverse
    tol: float
    max_iter: int
    stride: int = 1
    last: KrylovResult = field(init=False)

    def __call__(self, rhs: Tensor) -> Tensor:
        apply, exact, remainder = self.inverse
        limits = {"max_iter": 1 if exact else self.max_iter, "stride": self.stride}
        self.last = cg(
            remainder or self.system, rhs, apply, tol=self.tol, split=bool(remainder), **limits
        )
        return self.last.x


class Step(NamedTuple):
    point: Point
    #: The new weighted residual, and its distance from the linear model's, both over the old one.
    growth: Tensor
    surprise: Tensor
    length: Tensor
    krylov: KrylovResult


def next_boldness(boldness: Tensor, step: Step, tuning: Tuning) -> Tensor:
    factor = torch.where(step.growth < _TOLERATED, tuning.creep, 1 / tuning.creep)
    factor = torch.where(step.surprise < _PREDICTED, tuning.leap, factor)
    return (boldness * torch.where(step.length < 1, 0.5, factor)).clamp(*_BOLDNESS_RANGE)


def newton_step(
    problem: Problem,
    work: Problem,
    preconditioner: Preconditioner,
    point: Point,
    metric: Damping,
    most_steps: int,
) -> Step:
    tuning = tuning_for(problem)
    reduction = Reduction(problem, work, point, metric)
    inverse = preconditioner.invert_newton(reduction, problem, point)
    solver = KrylovSolver(
        reduction.system, inverse, tuning.forcing, most_steps, tuning.krylov_stride
    )
    f_z = slacks(point)
    direction = reduction.solve(point.force, f_z, solver)
    before, length = weighted_norm(point.force, f_z, metric), torch.ones_like(metric.primal)
    for halvings in range(_HALVINGS + 1):
        trial = evaluate(problem, *advance(point, direction, length), point.penalty)
        f_z = slacks(trial)
        growth = ratio(weighted_norm(trial.force, f_z, metric), before)
        accepted = growth < _GROWTH_LIMIT
        if halvings == _HALVINGS:
            trial = choose(growth.isfinite(), trial, point)
        elif accepted.all():
            break
        length = torch.where(accepted, length, length / 2)
    # The linear model predicts F = -T d at the end of a full step.
    miss_x = torch.addcmul(trial.force, spread(metric.primal, direction.x), direction.x)
    miss_z = tuple(
        None if f is None or d is None else torch.addcmul(f, spread(metric.dual[:, j], d), d)
        for j, (f, d) in enumerate(zip(f_z, direction.z, strict=True))
    )
    return Step(
        trial, growth, ratio(weighted_norm(miss_x, miss_z, metric), before), length, solver.last
    )
