"""A cycle of sweeps whose penalty rises from far below to far above its central value.

A small penalty moves the entries that are free and a large one settles those that are held, so no
single value suits both. Cycling through them, as in alternating-direction implicit methods, takes
about a third of the sweeps of the best fixed penalty and needs only a rough centre.
"""

from dataclasses import dataclass, replace
from typing import NamedTuple

import torch
from torch import Tensor

from ..linalg.batch import norm
from .linearized import Linearization, LinearizedSweeper, sweeper_for
from .method import Context
from .point import Point
from .problem import Problem
from .rebalance import rebalanced
from .sweeps import Sweeper, Sweeps
from .system import Direction
from .tuning import tuning_for
from .units import Units, added_curvature, stiffness

# Closer to 2, the oscillation that each change of penalty excites outlasts its level. Recycled
# directions add momentum of their own, and diverge at a fixed penalty with the first value.
_RELAXATION, _RECYCLED_RELAXATION = 1.8, 1.5
# Cycles lengthen by this factor, as the error that is left gets slower.
_GROWTH, _LONGEST = 1.45, 320
# A sweep is sound if its linear step leaves less than this share of its right-hand side.
SOUND = 0.25
# Linear steps get more Krylov steps if they leave over the first share, and fewer below the second.
_POOR, _GOOD, _MOST_INNER = 0.45, 0.1, 16
# Sweeps with a poor linear step lose more than they gain below this share of their penalty.
_LOWEST_INEXACT = 0.2


@dataclass
class Sweeping:
    """What each sample's cycles hand on to the next."""

    cycles: Tensor
    #: From 1 to 0, it narrows the cycles to ADMM with a fixed penalty.
    swing: Tensor
    #: The Krylov steps of a sweep, and whether they recycle earlier ones.
    inner: Tensor
    recycle: Tensor
    #: The share of the right-hand side that the last cycle's Krylov steps left; 0 if it took none.
    leftover: Tensor
    #: See `Assessment`.
    imbalance: Tensor
    linearization: Linearization

    @staticmethod
    def at(
        problem: Problem, units: Units, point: Point, center: Tensor, context: Context
    ) -> "Sweeping":
        one = problem.space.scalars(1)
        zero, work = (0 * one).long(), problem.in_precision(not context.single_fits)
        added = added_curvature(problem, units, center).sum(1)
        linearization = Linearization.at(work, point, added, units.curvature, context.warm)
        return Sweeping(zero, one, zero + 1, one > 0, one, one, linearization)

    def length(self, problem: Problem, ago: int = 0) -> Tensor:
        """The sweeps of the next cycle, or of an earlier one."""
        lengths, linearized = [], sweeper_for(problem)[1]
        for rhythm in (linearized, tuning_for(problem).rhythm):
            (first, second), index = rhythm.lengths, self.cycles - ago
            grown = (second * _GROWTH ** (index - 1.0)).clamp(max=_LONGEST)
            length = grown.masked_fill(index < 1, first)
            lengths.append((length / rhythm.levels).round().long() * rhythm.levels)
        return torch.where(self.linearization.used, lengths[0], lengths[1])

    def after(self, leftover: Tensor) -> "Sweeping":
        """Count a cycle, and suit the Krylov steps to what it left."""
        inner = torch.where(leftover > _POOR, 2 * self.inner, self.inner)
        inner = (inner - ((leftover < _GOOD) & (inner > 2)).long()).clamp(max=_MOST_INNER)
        # Recycling stops if the first cycle hardly needs it, and resumes for good if others do.
        recycle = torch.where(
            self.cycles == 0, leftover > SOUND / 2, self.recycle | (leftover > SOUND)
        )
        return replace(
            self, cycles=self.cycles + 1, inner=inner, recycle=recycle, leftover=leftover
        )


class Schedule(NamedTuple):
    """What samples must share to sweep together."""

    length: int
    #: The first cycle of a cold start.
    opening: int
    linearized: int
    #: A cycle has stalled, so only sweeps that provably converge may follow.
    narrowed: int
    inner: int
    recycle: int


class Cycle(NamedTuple):
    iterate: Direction
    penalty: Tensor
    cost: int
    sweeping: Sweeping


def run_cycle(
    problem: Problem,
    work: Problem,
    units: Units,
    point: Point,
    center: Tensor,
    sweeping: Sweeping,
    schedule: Schedule,
    context: Context,
) -> Cycle:
    """One cycle from ``point``, in the precision of ``work``."""
    sweeper: Sweeps
    if schedule.linearized and (majorant := work.preconditioner.majorant):
        kind, rhythm = sweeper_for(work, bool(schedule.narrowed))
        sweeper = kind(work, point, majorant, sweeping.linearization, center, context.compiler)
    else:
        rhythm, invert = tuning_for(problem).rhythm, work.preconditioner.invert_sweep
        sweeper = Sweeper(
            problem, work, point, invert, schedule.inner, bool(schedule.recycle), context.compiler
        )
    lowest, highest = rhythm.opening if schedule.opening else rhythm.swing
    relaxation = _RELAXATION
    if schedule.recycle and not schedule.opening and not schedule.linearized:
        lowest, relaxation = max(lowest, _LOWEST_INEXACT), _RECYCLED_RELAXATION
    exponent, leftovers = sweeping.swing[:, None] * problem.is_nonsmooth, []
    origin = {j: (point.multiplier(j), point.u[j]) for j in problem.nonsmooth}
    rhythm = replace(rhythm, levels=min(rhythm.levels, schedule.length))
    for level in range(rhythm.levels):
        if schedule.opening and 0 < level == rhythm.settling:
            now = sweeper.split.settled()
            origin = {j: (now.z[j].clone(), now.u[j].clone()) for j in origin}
        factor = (lowest * (highest / lowest) ** (level / (rhythm.levels - 1))) ** exponent
        sweeper.tune(center * factor, stiffness(problem, units, center * factor))
        for remaining in reversed(range(schedule.length // rhythm.levels)):
            # The last sweep is plain, so that the cycle does not end on an overshoot.
            last = remaining == 0 and level == rhythm.levels - 1
            leftover = sweeper.sweep(1.0 if last else relaxation, measure=remaining == 0)
            if context.clock.expired():
                break
        leftovers.append(leftover)
        center = sweeper.penalty / factor
        if context.clock.expired():
            break
    now = sweeper.split.settled()
    travel = {j: norm(now.z[j] - z) / norm(now.u[j] - u) for j, (z, u) in origin.items()}
    penalty = rebalanced(
        problem, units, rhythm, center, travel, sweeping.swing, sweeping.imbalance, point.pulls
    )
    sweeping = sweeping.after(torch.stack(leftovers).mean(0).to(center.dtype))
    if isinstance(sweeper, LinearizedSweeper):
        sweeping.linearization = sweeper.linearization()
    return Cycle(sweeper.iterate(), penalty, sweeper.cost, sweeping)
