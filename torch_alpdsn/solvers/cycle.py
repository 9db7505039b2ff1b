"""A cycle of sweeps whose penalty rises from far below to far above its central value.

A small penalty moves the entries that are free and a large one settles those that are held, so no
single value suits both. Cycling through them, as in alternating-direction implicit methods, takes
about a third of the sweeps of the best fixed penalty and needs only a rough centre.
"""

from typing import NamedTuple

import torch
from torch import Tensor

from ..linalg.batch import norm, ratio
from .method import Clock
from .point import Point
from .problem import Problem
from .sweeps import Sweeper
from .system import Direction
from .units import Units, added_curvature, bounded, limited, stiffness

# Closer to 2, the oscillation that each change of penalty excites outlasts its level.
_RELAXATION = 1.8
# The centre moves half-way (on a log scale, and by at most this factor) to this multiple of the
# ratio of the multiplier's travel to its argument's, which balances the two in ADMM's norm.
_LARGEST_MOVE, _BALANCE = 8.0, 2.0
# Multipliers that are not unique keep travelling, and would drive the penalty up without end. So
# that ratio counts for no more than the residual's imbalance, or this floor.
_LEAST_IMBALANCE = 0.1
# Bounds on varying Hessians fall by this each cycle, to follow the curvature down as well as up.
_BOUND_DECAY = 4.0
# An inactive constraint keeps this share of the stiffest penalty, in case it becomes active.
_CONSTRAINT_FLOOR = 0.02


class Cycle(NamedTuple):
    iterate: Direction
    penalty: Tensor
    cost: int
    #: Per sample, the share of the right-hand side that the inexact linear steps left; 0 if exact.
    leftover: Tensor


def _rebalanced(
    problem: Problem,
    units: Units,
    start: Point,
    end: Sweeper,
    center: Tensor,
    swing: Tensor,
    imbalance: Tensor,
) -> Tensor:
    penalty = center.clone()
    for j in problem.curved:
        penalty[:, j] /= _BOUND_DECAY**swing
    for j in problem.nonsmooth:
        travel = norm(end.u[j] - start.u[j]) * center[:, j]
        wish = (_BALANCE * norm(end.z[j] - start.multiplier(j)) / travel).nan_to_num(1)
        wish = torch.minimum(wish, imbalance.clamp(min=_LEAST_IMBALANCE))
        penalty[:, j] *= wish.sqrt().clamp(1 / _LARGEST_MOVE, _LARGEST_MOVE) ** swing
    for j in problem.nonsmooth:
        if problem.terms[j].f.indicator:
            top = limited(units, added_curvature(problem, units, penalty).amax(1))
            penalty[:, j] = penalty[:, j].clamp(
                min=_CONSTRAINT_FLOOR * ratio(top, units.gain[:, j])
            )
    return bounded(units, penalty)


class Schedule(NamedTuple):
    """A cycle's sweeps, the levels they fall into, and the Krylov steps of an inexact sweep."""

    length: int
    levels: int
    lowest: float
    highest: float
    steps: int
    recycle: bool


def run_cycle(
    problem: Problem,
    work: Problem,
    units: Units,
    point: Point,
    center: Tensor,
    swing: Tensor,
    imbalance: Tensor,
    schedule: Schedule,
    clock: Clock,
) -> Cycle:
    """One cycle. As ``swing`` goes from 1 to 0 it becomes ADMM with a fixed penalty."""
    length, levels, lowest, highest, steps, recycle = schedule
    sweeper = Sweeper(problem, work, point, steps, recycle)
    exponent = swing[:, None] * problem.is_nonsmooth
    leftovers = []
    for level in range(levels):
        factor = (lowest * (highest / lowest) ** (level / (levels - 1))) ** exponent
        sweeper.tune(center * factor, stiffness(problem, units, center * factor))
        for remaining in reversed(range(length // levels)):
            # The last sweep is plain, so that the cycle does not end on an overshoot.
            last = remaining == 0 and level == levels - 1
            leftover = sweeper.sweep(1.0 if last else _RELAXATION, measure=remaining == 0)
        leftovers.append(leftover)
        center = sweeper.penalty / factor
        if clock.expired():
            break
    penalty = _rebalanced(problem, units, point, sweeper, center, swing, imbalance)
    return Cycle(
        sweeper.iterate(), penalty, sweeper.cost, torch.stack(leftovers).mean(0).to(swing.dtype)
    )
