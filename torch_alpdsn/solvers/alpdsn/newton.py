"""One damped semismooth Newton step, with a short Krylov solve and a step-length test."""

from dataclasses import dataclass
from typing import NamedTuple

import torch
from torch import Tensor

from ...linalg.alternating import alternating_solve
from ...linalg.batch import choose, dot, ratio, spread
from ...linalg.compiling import Compiler
from ...linalg.krylov import KrylovResult, Limits, conjugate_gradients
from ..method import Context
from ..point import Multipliers, Point, evaluate
from ..preconditioners import Inverse
from ..problem import Problem
from ..reduction import Damping, Direction, Reduction, advance, slacks
from ..units import Units, stiffness
from .tuning import tuning_for

# F is evaluated with this share of the sweeps' penalty. Larger ones predict the active set from
# too far ahead and make the steps diverge.
PENALTY_SHARE = 0.15
# At boldness 1, the primal and dual steps are these multiples of a sweep's.
_PRIMAL_REACH, _DUAL_REACH = 4, 2
# A step is halved, at most this often, while the residual grows by more than this factor.
_HALVINGS, _GROWTH_LIMIT = 3, 2.0
# Boldness leaps after a step that the linear model predicted to within the first share. It creeps
# up while the residual grows by less than the second, and down otherwise. Creeping faster diverges
# on CT.
_PREDICTED, _TOLERATED, _CREEP = 0.35, 1.2, 1.1
_BOLDNESS_RANGE = (0.1, 1e7)
# Linear solves that leave more than this share of their residual get more steps, up to this many.
_POOR_SOLVE, _MOST_KRYLOV = 0.6, 1000
# A spectral term counts as leaving at least this share of the directions free, even at rank zero.
_LEAST_FREE = 0.05


def damping(problem: Problem, units: Units, penalty: Tensor, boldness: Tensor) -> Damping:
    """``T``, which falls as ``boldness`` rises and so lets the steps lengthen."""
    primal = stiffness(problem, units, penalty) / (_PRIMAL_REACH * boldness)
    return Damping(primal, 1 / (_DUAL_REACH * penalty * boldness[:, None]))


def weighted_norm(f_x: Tensor, f_z: Multipliers, metric: Damping) -> Tensor:
    """The norm in the metric of ``T^-1``, in which an exact proximal step cannot increase ``F``."""
    squares = dot(f_x, f_x) / metric.primal
    for j, slack in enumerate(f_z):
        if slack is not None:
            squares = squares + dot(slack, slack) / metric.dual[:, j]
    return squares.sqrt().nan_to_num(torch.inf, torch.inf)


def _by_cg(
    reduction: Reduction, inverse: Inverse, point: Point, limits: Limits, compiler: Compiler | None
) -> tuple[Direction, KrylovResult]:
    solves = []

    def solver(b: Tensor) -> Tensor:
        solves.append(
            conjugate_gradients(reduction.system, b, inverse.apply, limits, False, compiler)
        )
        return solves[0].x

    return reduction.solve(point.force, slacks(point), solver), solves[0]


def _by_alternation(
    reduction: Reduction, j: int, point: Point, limits: Limits
) -> tuple[Direction, KrylovResult]:
    """For a diagonal plus term ``j``'s weight: half the products of CG, where the rank is high."""
    system, sigma = reduction.system, reduction.penalty[:, j]
    # The share of the directions that the term leaves free. The fewer they are, the less they
    # overlap with the entries that the diagonal leaves free, and the larger the best shift.
    free = 1 - system.weights[j].mean() / (sigma + 1 / reduction.damping.dual[:, j])
    shift = sigma / PENALTY_SHARE / free.clamp(min=_LEAST_FREE)
    inverse, solves = reduction.shifted_inverse(j, shift), []

    def solver(b: Tensor) -> tuple[Tensor, Tensor]:
        solved, weighed = alternating_solve(system.diagonal, inverse, spread(shift, b), b, limits)
        solves.append(solved)
        return solved.x, weighed

    return reduction.solve_about(j, point.force, slacks(point), solver), solves[0]


class Step(NamedTuple):
    point: Point
    #: The new weighted residual, and its distance from the linear model's, both over the old one.
    growth: Tensor
    surprise: Tensor
    length: Tensor
    krylov: KrylovResult


@dataclass
class Stepping:
    """What each sample's Newton steps hand on to the next."""

    boldness: Tensor
    #: The most Krylov steps.
    krylov: Tensor

    @staticmethod
    def at(problem: Problem) -> "Stepping":
        tuning, scalars = tuning_for(problem), problem.space.scalars
        return Stepping(scalars(tuning.boldness), scalars(tuning.krylov).long())

    def after(self, problem: Problem, step: Step) -> "Stepping":
        factor = torch.where(step.growth < _TOLERATED, _CREEP, 1 / _CREEP)
        factor = torch.where(step.surprise < _PREDICTED, tuning_for(problem).leap, factor)
        boldness = self.boldness * torch.where(step.length < 1, 0.5, factor)
        krylov = torch.where(step.krylov.residual > _POOR_SOLVE, self.krylov * 3 // 2, self.krylov)
        return Stepping(boldness.clamp(*_BOLDNESS_RANGE), krylov.clamp(max=_MOST_KRYLOV))

    def restarted(self, problem: Problem, failed: Tensor) -> "Stepping":
        boldness = self.boldness.masked_fill(failed, tuning_for(problem).boldness)
        return Stepping(boldness, (self.krylov * (1 + failed)).clamp(max=_MOST_KRYLOV))


def newton_step(
    problem: Problem,
    work: Problem,
    point: Point,
    metric: Damping,
    most_steps: int,
    context: Context,
) -> Step:
    tuning, reduction = tuning_for(problem), Reduction(problem, work, point, metric)
    limits = Limits(tuning.forcing, most_steps, tuning.krylov_stride, expired=context.clock.expired)
    if (lone := reduction.lone_spectral_term()) is None:
        inverse = work.preconditioner.invert_newton(reduction)
        direction, solved = _by_cg(reduction, inverse, point, limits, context.compiler)
    else:
        direction, solved = _by_alternation(reduction, lone, point, limits)
    f_z = slacks(point)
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
    return Step(trial, growth, ratio(weighted_norm(miss_x, miss_z, metric), before), length, solved)
