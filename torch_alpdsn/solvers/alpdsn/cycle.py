"""A cycle of sweeps whose penalty rises from far below to far above its central value.

A small penalty moves the entries that are free and a large one settles those that are held, so no
single value suits both. Cycling through them, as in alternating-direction implicit methods, takes
about a third of the sweeps of the best fixed penalty and needs only a rough centre.
"""

import math
from dataclasses import dataclass, replace
from typing import NamedTuple

import torch
from torch import Tensor

from ...linalg.batch import norm
from ..assessment import Assessment
from ..method import Context
from ..point import Point
from ..problem import Problem
from ..reduction import Direction
from ..units import Units, added_curvature, stiffness
from .linearized import Linearization, LinearizedSweeper, sweeper_for
from .pace import Pace
from .rebalance import rebalanced
from .sweeps import Sweeper, Sweeps
from .tuning import tuning_for

# Closer to 2, the oscillation that each change of penalty excites outlasts its level. Recycled
# directions add momentum of their own, and diverge at a fixed penalty with the first value.
_RELAXATION, _RECYCLED_RELAXATION = 1.8, 1.5
# Cycles lengthen by this factor, as the error that is left gets slower.
_GROWTH, _LONGEST = 1.45, 2000
# A sweep is sound if its linear step leaves less than this share of its right-hand side.
_SOUND = 0.25
# Two cycles that gain less than this narrow the next by this factor.
_IDLE, _NARROWING = 0.05, 0.8
# Penalties that add this multiple of the data's curvature dominate it.
_STIFF = 10
# From this many unknowns, a sweep costs more than sending samples separate ways does.
_LARGE = 2**19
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
        return Sweeping(
            zero, one, zero + work.preconditioner.least_steps, one > 0, one, one, linearization
        )

    def thorough(self, problem: Problem) -> Tensor:
        """Whether each sweep applies every operator."""
        return (self.linearization.used | (self.leftover > 0)) & (not problem.preconditioner.tapers)

    def schedule(self, problem: Problem, opening: Tensor, left: Tensor) -> Tensor:
        """The next cycle's `Schedule`, a row a sample. ``left`` guesses at all to come."""
        used, lengths = self.linearization.used, []
        for rhythm in (sweeper_for(problem)[1], tuning_for(problem).rhythm):
            first, second = rhythm.lengths
            length = (second * _GROWTH ** (self.cycles - 1.0)).clamp(max=_LONGEST)
            length = length.masked_fill(self.cycles < 1, first)
            if math.prod(problem.space.shape[1:]) >= _LARGE:
                length = torch.where((self.cycles > 1) & (left < length / 2), length / 2, length)
            lengths.append((length / rhythm.levels).round().clamp(min=1).long() * rhythm.levels)
        length, narrowed = torch.where(used, lengths[0], lengths[1]), used & (self.swing < 1)
        return torch.column_stack([length, opening, used, narrowed, self.inner, self.recycle])

    def judged(
        self,
        problem: Problem,
        units: Units,
        penalty: Tensor,
        report: Assessment,
        pace: Pace,
        swept: Tensor,
    ) -> "Sweeping":
        """In the light of the residual that the last step reached."""
        idle = swept & (self.cycles > tuning_for(problem).warm_up) & (pace.gains.sum(1) < _IDLE)
        # Poor linear steps spoil stationarity too, and a softer penalty would only make them worse.
        stiff = added_curvature(problem, units, penalty).sum(1) > _STIFF * units.curvature
        # In linearised sweeps it trails by the data's multiplier, the more the softer they are.
        trailing = self.linearization.used & (not problem.preconditioner.tapers)
        telling = ((self.leftover < _SOUND) | stiff) & swept & (self.cycles > 0) & ~trailing
        return replace(
            self,
            swing=torch.where(idle, _NARROWING * self.swing, self.swing),
            imbalance=torch.where(telling, report.imbalance, math.inf),
        )

    def caught_up(self, point: Point) -> "Sweeping":
        return replace(self, linearization=self.linearization.caught_up(point))

    def after(self, leftover: Tensor) -> "Sweeping":
        """Count a cycle, and suit the Krylov steps to what it left."""
        inner = torch.where(leftover > _POOR, 2 * self.inner, self.inner)
        inner = (inner - ((leftover < _GOOD) & (inner > 2)).long()).clamp(max=_MOST_INNER)
        # Recycling stops if the first cycle hardly needs it, and resumes for good if others do.
        recycle = torch.where(
            self.cycles == 0, leftover > _SOUND / 2, self.recycle | (leftover > _SOUND)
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
