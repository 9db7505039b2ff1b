"""The default method: cycles of sweeps to find the active set, then Newton steps where they pay.

The safeguard: a Newton phase lasts while it lowers the best residual by a fixed factor within a
bounded number of steps. Otherwise the method returns to the best point and sweeps again, and each
cycle that gains nothing narrows the next, towards plain ADMM. So either the residual falls
geometrically along a subsequence, or the iterates become those of a convergent splitting method.
"""

import math
from dataclasses import dataclass, replace
from typing import NamedTuple

import torch
from torch import Tensor

from ..linalg.batch import choose
from . import newton
from .assessment import Assessment
from .cycle import Schedule, run_cycle
from .method import Context, Iterate, Method, State
from .point import Multipliers, evaluate
from .preconditioners import Dense
from .problem import Problem
from .tuning import Tuning, tuning_for
from .units import Units, added_curvature, stiffness

# Cycles lengthen by half each time, as the error that is left gets slower.
_CYCLE_GROWTH, _LONGEST_CYCLE = 1.5, 320
# Newton starts when the sweeps' rate promises more than this many further sweeps. Sweeps whose
# linear step leaves less than the given share are the better method for much longer.
_WORTH_NEWTON, _WORTH_NEWTON_SOUND, _SOUND_SWEEP = 60, 2500, 0.15
# Sound sweeps get this many more cycles first: the rate of one short cycle is a poor guide.
_EXTRA_CYCLES = 3
# The nonmonotone test: the best residual must fall by this factor within this many steps (more
# after each failure), and no step may exceed it by the last factor.
_DECREASE, _MEMORY, _BLOW_UP = 0.7, 15, 1e3
# A cycle that does not reach this share of the last residual narrows the next by this factor.
_SWEEP_DECREASE, _NARROWING = 0.95, 0.8
# A cycle that does not reach this share is slow.
_SLOW_CYCLE = 0.6
# Penalties that add this multiple of the data's curvature dominate it.
_STIFF = 10
# Sweeps with a poor linear step lose more than they gain below this share of their penalty.
_LOWEST_INEXACT = 0.2
# Newton keeps the penalties fixed, so it waits while one of them still rises by this factor.
_UNSETTLED = 5
# Linear solves that leave more than this share of their residual get more steps.
_POOR_SOLVE, _POOR_SWEEP, _GOOD_SWEEP = 0.6, 0.45, 0.1
_MOST_KRYLOV, _MOST_INNER = 1000, 16
# Float32 serves until the residual is this small, or the systems' condition this large.
_SINGLE_RESIDUAL, _SINGLE_CONDITION = 2e-6, 1e4
# A factorisation is cheaper than Krylov steps up to this many unknowns, or from this many steps.
_SMALL, _DENSE_INSTEAD_OF_KRYLOV = 400, 60


class Plan(NamedTuple):
    newton: int
    #: Work in the data's precision rather than in float32.
    full: int
    dense: int
    #: The sweeps of a cycle, or the most Krylov steps of a Newton step.
    length: int
    #: Krylov steps in each sweep.
    inner: int
    recycle: int
    #: Return to the best point first.
    retreat: int
    #: The first cycle of a cold start.
    opening: int


@dataclass
class HybridState(State):
    in_newton: Tensor
    #: The point to return to if Newton fails, and its residual.
    refuge: tuple[Tensor, Multipliers]
    reference: Tensor
    #: Newton steps since the reference last fell; Newton phases that failed.
    misses: Tensor
    failures: Tensor
    #: Cycles done, and the count from which Newton may start.
    cycles: Tensor
    ready: Tensor
    swing: Tensor
    inner: Tensor
    recycle: Tensor
    #: Of the last cycle; see `Cycle` and `Assessment`.
    leftover: Tensor
    imbalance: Tensor
    boldness: Tensor
    krylov: Tensor


def _cycle_length(tuning: Tuning, cycles: Tensor) -> Tensor:
    length = (tuning.first_cycle * _CYCLE_GROWTH ** cycles.float()).clamp(max=_LONGEST_CYCLE)
    return (length / tuning.levels).round().long() * tuning.levels


class Alpdsn(Method[HybridState]):
    name = "alpdsn"
    default_max_iter = 3000
    patience = 250
    polishes = True

    def init(self, problem: Problem, units: Units, start: Iterate, context: Context) -> HybridState:
        point = evaluate(problem, start.x, start.z, newton.PENALTY_SHARE * start.penalty)
        one, tuning = problem.space.scalars(1), tuning_for(problem)
        zero = torch.zeros_like(one, dtype=torch.long)
        return HybridState(
            point=point,
            penalty=start.penalty,
            work=zero,
            in_newton=zero > 0,
            refuge=(point.x, point.z),
            reference=one * math.inf,
            misses=zero,
            failures=zero,
            cycles=zero,
            ready=zero + tuning.warm_up,
            swing=one,
            inner=zero + 1,
            recycle=one > 0,
            leftover=one,
            imbalance=one,
            boldness=one * tuning.boldness,
            krylov=zero + tuning.krylov,
        )

    def label(self, plan: tuple[int, ...]) -> str:
        return "newton" if Plan(*plan).newton else "sweeps"

    def _review(
        self, tuning: Tuning, s: HybridState, residual: Tensor, tol: float, small: bool
    ) -> tuple[HybridState, Tensor]:
        """Apply the safeguard and choose each sample's phase; also say which ones retreat."""
        swept = ~s.in_newton
        settled = swept | (residual < _DECREASE * s.reference)
        misses = torch.where(settled, 0, s.misses + 1)
        retreat = ~settled & (
            (misses > _MEMORY * (1 + s.failures)) | (residual > _BLOW_UP * s.reference)
        )
        rate = (s.reference / residual).log().clamp(min=1e-6) / _cycle_length(tuning, s.cycles - 1)
        sound = (s.leftover < _SOUND_SWEEP) & (not small and not tuning.eager)
        worth = torch.where(sound, _WORTH_NEWTON_SOUND, 0 if tuning.eager else _WORTH_NEWTON)
        overdue = s.cycles >= s.ready + _EXTRA_CYCLES
        begin = (
            swept
            & (s.cycles >= s.ready)
            & (~sound | overdue)
            & ((residual / tol).log() > worth * rate)
        )
        in_newton = begin | (s.in_newton & ~retreat)
        # With one Krylov step a sweep, the step's varying length can itself hold up progress.
        erratic = swept & sound & (s.leftover > 0) & (s.inner == 1) & (s.cycles >= tuning.warm_up)
        erratic = erratic & (residual > _SLOW_CYCLE * s.reference)
        stalled = (
            swept
            & ~erratic
            & (residual > _SWEEP_DECREASE * s.reference)
            & (s.cycles > tuning.warm_up)
        )
        state = replace(
            s,
            in_newton=in_newton,
            refuge=choose(settled, (s.point.x, s.point.z), s.refuge),
            reference=torch.where(settled, residual, s.reference),
            misses=misses,
            inner=s.inner + erratic,
            failures=s.failures + retreat,
            ready=torch.where(retreat, s.cycles + 1 + s.failures, s.ready),
            swing=torch.where(stalled, _NARROWING * s.swing, s.swing),
            boldness=torch.where(retreat, tuning.boldness, s.boldness),
            krylov=torch.where(retreat, (2 * s.krylov).clamp(max=_MOST_KRYLOV), s.krylov),
        )
        return state, retreat

    def plan(
        self,
        problem: Problem,
        units: Units,
        state: HybridState,
        report: Assessment,
        context: Context,
    ) -> tuple[HybridState, Tensor]:
        small, tuning = math.prod(problem.space.shape[1:]) <= _SMALL, tuning_for(problem)
        s, retreat = self._review(tuning, state, report.residual, context.tol, small)
        added = added_curvature(problem, units, s.penalty).sum(1)
        # Poor linear steps spoil stationarity too, and a softer penalty would only make them worse.
        telling = (s.leftover < _SOUND_SWEEP) | (added > _STIFF * units.curvature)
        telling = telling & ~s.in_newton & ~retreat & (s.cycles > 0)
        s.imbalance = torch.where(telling, report.imbalance, math.inf)
        floored = (s.reference < _SINGLE_RESIDUAL) | (s.swing < 1)
        delicate = torch.where(s.in_newton, s.boldness > tuning.single_boldness, floored)
        condition = (units.curvature + added) / stiffness(problem, units, s.penalty)
        full = (
            delicate
            | (condition > _SINGLE_CONDITION)
            | (s.failures > 1)
            | (small or not context.single_fits)
        )
        dense = s.in_newton & ((s.failures > 1) | (s.krylov > _DENSE_INSTEAD_OF_KRYLOV) | small)
        length = torch.where(s.in_newton, s.krylov, _cycle_length(tuning, s.cycles))
        columns = (
            s.in_newton,
            full,
            dense,
            length,
            s.inner * ~s.in_newton,
            s.recycle & ~s.in_newton,
            retreat,
            (s.cycles == 0) & (not context.warm),
        )
        return s, torch.stack([column.long() for column in columns], 1)

    def step(
        self,
        problem: Problem,
        units: Units,
        state: HybridState,
        plan: tuple[int, ...],
        count: int,
        context: Context,
    ) -> HybridState:
        row = Plan(*plan)
        work = problem.in_precision(bool(row.full))
        if row.newton:
            return self._newton(problem, work, units, state, row)
        point = (
            evaluate(problem, *state.refuge, state.point.penalty) if row.retreat else state.point
        )
        tuning = tuning_for(problem)
        lowest, highest = tuning.opening if row.opening else tuning.swing
        if row.recycle and not row.opening:
            lowest = max(lowest, _LOWEST_INEXACT)
        schedule = Schedule(
            row.length, tuning.levels, lowest, highest, row.inner, bool(row.recycle)
        )
        cycle = run_cycle(
            problem,
            work,
            units,
            point,
            state.penalty,
            state.swing,
            state.imbalance,
            schedule,
            context.clock,
        )
        inner = torch.where(cycle.leftover > _POOR_SWEEP, 2 * state.inner, state.inner)
        # Recycling stops if the first cycle hardly needs it, and resumes for good if others do.
        recycle = state.recycle | (cycle.leftover > _SOUND_SWEEP)
        recycle = torch.where(state.cycles == 0, cycle.leftover > _SOUND_SWEEP / 2, recycle)
        unsettled = ((cycle.penalty > _UNSETTLED * state.penalty) & problem.is_nonsmooth).any(1)
        return replace(
            state,
            point=evaluate(problem, *cycle.iterate, newton.PENALTY_SHARE * cycle.penalty),
            penalty=cycle.penalty,
            work=state.work + cycle.cost,
            cycles=state.cycles + 1,
            ready=torch.where(unsettled, state.ready.clamp(min=state.cycles + 2), state.ready),
            inner=(inner - ((cycle.leftover < _GOOD_SWEEP) & (inner > 2)).long()).clamp(
                max=_MOST_INNER
            ),
            recycle=recycle,
            leftover=cycle.leftover,
        )

    def _newton(
        self, problem: Problem, work: Problem, units: Units, state: HybridState, plan: Plan
    ) -> HybridState:
        preconditioner = work.preconditioner
        if (plan.dense or isinstance(preconditioner, Dense)) and problem.dense is not None:
            work, preconditioner = problem, problem.dense
        metric = newton.damping(problem, units, state.penalty, state.boldness)
        step = newton.newton_step(problem, work, preconditioner, state.point, metric, plan.length)
        longer = (state.krylov * 3 // 2).clamp(max=_MOST_KRYLOV)
        return replace(
            state,
            point=step.point,
            work=state.work + step.krylov.iterations,
            boldness=newton.next_boldness(state.boldness, step, tuning_for(problem)),
            krylov=torch.where(step.krylov.residual > _POOR_SOLVE, longer, state.krylov),
        )
