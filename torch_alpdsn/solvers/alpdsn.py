"""The default method: cycles of sweeps to find the active set, then Newton steps where they pay."""

import math
from dataclasses import dataclass, replace
from typing import NamedTuple

import torch
from torch import Tensor

from . import local, newton
from .assessment import Assessment
from .cycle import SOUND, Schedule, Sweeping, run_cycle
from .method import Context, Iterate, Method, State
from .point import evaluate
from .preconditioners import Dense
from .problem import Problem
from .safeguard import Safeguard
from .system import Direction
from .tuning import tuning_for
from .units import Units, added_curvature, stiffness

# Newton starts when the sweeps' rate promises more than this many further sweeps. Sweeps that solve
# their system soundly are the better method for much longer.
_WORTH_NEWTON, _WORTH_NEWTON_SOUND = 60, 2500
# Sound sweeps get this many more cycles first: the rate of one short cycle is a poor guide.
_EXTRA_CYCLES = 4
# A cycle that does not reach this share of the last residual narrows the next by this factor.
_SWEEP_DECREASE, _NARROWING = 0.95, 0.8
# A cycle that does not reach this share is slow.
_SLOW_CYCLE = 0.6
# Penalties that add this multiple of the data's curvature dominate it.
_STIFF = 10
# Linearised sweeps leave stationarity about this much further behind than exact ones.
_TRAILING = 8
# Newton keeps the penalties fixed, so it waits while one of them still rises by this factor.
_UNSETTLED = 5
# Linear solves that leave more than this share of their residual get more steps, up to this many.
_POOR_SOLVE, _MOST_KRYLOV = 0.6, 1000
# From this many unknowns, a sweep costs more than sending samples separate ways does.
_LARGE = 2**19
# Float32 serves until the residual is this small, or the systems' condition this large.
_SINGLE_RESIDUAL, _SINGLE_CONDITION = 2e-6, 1e4
# A factorisation is cheaper than Krylov steps up to this many unknowns, or from this many steps.
_SMALL, _DENSE_INSTEAD_OF_KRYLOV = 400, 60


class Plan(NamedTuple):
    """The first columns of a plan; a `Schedule` follows them."""

    #: The most Krylov steps of a Newton step, or 0 for a cycle of sweeps.
    krylov: int
    #: Work in the data's precision rather than in float32.
    full: int
    dense: int
    #: Return to the best point first.
    retreat: int
    #: The number of a run of local steps, or 0.
    stop: int


@dataclass
class HybridState(State):
    guard: Safeguard
    sweeping: Sweeping
    in_newton: Tensor
    #: The count of cycles from which Newton may start.
    ready: Tensor
    boldness: Tensor
    krylov: Tensor
    #: The runs of local steps so far, and whether more may follow.
    stop: Tensor
    local: Tensor


def _is_small(problem: Problem) -> bool:
    return math.prod(problem.space.shape[1:]) <= _SMALL


def _is_sound(problem: Problem, sweeping: Sweeping) -> Tensor:
    """Whether the sweeps solve their systems well, and no cheap Newton step competes with them."""
    unrivalled = not _is_small(problem) and not tuning_for(problem).eager
    used, sound = sweeping.linearization.used, sweeping.linearization.sound
    return torch.where(used, sound, sweeping.leftover < SOUND) & unrivalled


def _newton_pays(problem: Problem, s: HybridState, residual: Tensor, tol: float) -> Tensor:
    """Whether a sample that has just finished a cycle should turn to Newton steps."""
    sweeping, sound = s.sweeping, _is_sound(problem, s.sweeping)
    worth = torch.where(
        sound, _WORTH_NEWTON_SOUND, 0 if tuning_for(problem).eager else _WORTH_NEWTON
    )
    rate = (s.guard.reference / residual).log().clamp(min=1e-6) / sweeping.length(problem, ago=1)
    due = sweeping.cycles >= s.ready + _EXTRA_CYCLES * sound
    return due & ((residual / tol).log() > worth * rate)


def _next_length(problem: Problem, s: HybridState, residual: Tensor, tol: float) -> Tensor:
    """The sweeps of the next cycle: half as many, if a large sample is likely to need no more."""
    length = s.sweeping.length(problem)
    if math.prod(problem.space.shape[1:]) < _LARGE:
        return length
    near = (residual / tol).square() < s.guard.reference / residual
    return torch.where(near & (s.sweeping.cycles > 1), (length + 8) // 16 * 8, length)


def _judged(problem: Problem, units: Units, s: HybridState, report: Assessment) -> Sweeping:
    """The sweeps' settings, in the light of the residual that the last cycle reached."""
    sweeping, swept, warm_up = s.sweeping, ~s.in_newton, tuning_for(problem).warm_up
    slow, idle = (report.residual > k * s.guard.reference for k in (_SLOW_CYCLE, _SWEEP_DECREASE))
    # With one Krylov step a sweep, the step's varying length can itself hold up progress.
    erratic = _is_sound(problem, sweeping) & (sweeping.leftover > 0) & (sweeping.inner == 1)
    erratic = erratic & swept & slow & (sweeping.cycles >= warm_up)
    stalled = swept & ~erratic & idle & (sweeping.cycles > warm_up)
    # Poor linear steps spoil stationarity too, and a softer penalty would only make them worse.
    stiff = added_curvature(problem, units, s.penalty).sum(1) > _STIFF * units.curvature
    telling = ((sweeping.leftover < SOUND) | stiff) & swept & (sweeping.cycles > 0)
    trailing = sweeping.linearization.used & (not problem.preconditioner.tapers)
    imbalance = report.imbalance * torch.where(trailing, _TRAILING, 1)
    return replace(
        sweeping,
        inner=sweeping.inner + erratic,
        swing=torch.where(stalled, _NARROWING * sweeping.swing, sweeping.swing),
        imbalance=torch.where(telling, imbalance, math.inf),
    )


def _needs_full_precision(problem: Problem, units: Units, s: HybridState) -> Tensor:
    floored = (s.guard.reference < _SINGLE_RESIDUAL) | (s.sweeping.swing < 1)
    delicate = torch.where(s.in_newton, s.boldness > tuning_for(problem).single_boldness, floored)
    top = units.curvature + added_curvature(problem, units, s.penalty).sum(1)
    condition = top / stiffness(problem, units, s.penalty)
    return delicate | (condition > _SINGLE_CONDITION) | (s.guard.failures > 1) | _is_small(problem)


class Alpdsn(Method[HybridState]):
    name = "alpdsn"
    default_max_iter = 3000
    patience = 250
    polishes = True

    def init(self, problem: Problem, units: Units, start: Iterate, context: Context) -> HybridState:
        point = evaluate(problem, start.x, start.z, newton.PENALTY_SHARE * start.penalty)
        sweeping, tuning = (
            Sweeping.at(problem, units, point, start.penalty, context),
            tuning_for(problem),
        )
        zero = torch.zeros_like(sweeping.cycles)
        return HybridState(
            point=point,
            penalty=start.penalty,
            work=zero,
            guard=Safeguard.at(point),
            sweeping=sweeping,
            in_newton=zero > 0,
            ready=zero + tuning.warm_up,
            boldness=problem.space.scalars(tuning.boldness),
            krylov=zero + tuning.krylov,
            stop=zero,
            local=local.suits(problem, units),
        )

    def label(self, plan: tuple[int, ...]) -> str:
        return "newton" if plan[0] else "sweeps"

    def plan(
        self,
        problem: Problem,
        units: Units,
        state: HybridState,
        report: Assessment,
        context: Context,
    ) -> tuple[HybridState, Tensor]:
        guard, retreat = state.guard.review(state.point, report.residual, state.in_newton)
        begin = _newton_pays(problem, state, report.residual, context.tol)
        onward = report.residual < local.PROGRESS * state.guard.reference
        judged = _judged(problem, units, state, report)
        s = replace(
            state,
            guard=guard,
            local=state.local & onward & (state.stop + 1 < len(local.STOPS)),
            sweeping=replace(judged, linearization=judged.linearization.after(retreat)),
            in_newton=torch.where(state.in_newton, ~retreat, begin),
            ready=torch.where(retreat, state.sweeping.cycles + guard.failures, state.ready),
            boldness=state.boldness.masked_fill(retreat, tuning_for(problem).boldness),
            krylov=(state.krylov * (1 + retreat)).clamp(max=_MOST_KRYLOV),
        )
        stubborn = (guard.failures > 1) | (s.krylov > _DENSE_INSTEAD_OF_KRYLOV)
        sweeping, swept = s.sweeping, ~s.in_newton
        columns = (
            s.in_newton * s.krylov,
            _needs_full_precision(problem, units, s) | (not context.single_fits),
            s.in_newton & (stubborn | _is_small(problem)),
            retreat,
            s.local * (s.stop + 1),
            swept * _next_length(problem, state, report.residual, context.tol),
            (sweeping.cycles == 0) & (s.stop == 0) & (not context.warm),
            swept & sweeping.linearization.used,
            swept & sweeping.linearization.used & (sweeping.swing < 1),
            swept * sweeping.inner,
            swept & sweeping.recycle,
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
        head = len(Plan._fields)
        row, schedule = Plan(*plan[:head]), Schedule(*plan[head:])
        if row.stop:
            start, span = Direction(state.point.x, state.point.z), local.STOPS[row.stop - 1 :]
            iterate, steps = local.run(problem, start, span[0], span[1], context)
            point = evaluate(problem, *iterate, state.point.penalty)
            return replace(state, point=point, work=state.work + steps, stop=state.stop + 1)
        work = problem.in_precision(bool(row.full))
        if row.krylov:
            return self._newton(problem, work, units, state, row, context)
        point, sweeping = state.point, state.sweeping
        if row.retreat:
            point = evaluate(problem, *state.guard.refuge, point.penalty)
            sweeping = replace(sweeping, linearization=sweeping.linearization.caught_up(point))
        cycle = run_cycle(problem, work, units, point, state.penalty, sweeping, schedule, context)
        unsettled = ((cycle.penalty > _UNSETTLED * state.penalty) & problem.is_nonsmooth).any(1)
        return replace(
            state,
            point=evaluate(problem, *cycle.iterate, newton.PENALTY_SHARE * cycle.penalty),
            penalty=cycle.penalty,
            work=state.work + cycle.cost,
            sweeping=cycle.sweeping,
            ready=torch.where(unsettled, state.ready.clamp(min=sweeping.cycles + 2), state.ready),
        )

    def _newton(
        self,
        problem: Problem,
        work: Problem,
        units: Units,
        state: HybridState,
        plan: Plan,
        context: Context,
    ) -> HybridState:
        preconditioner = work.preconditioner
        if (plan.dense or isinstance(preconditioner, Dense)) and problem.dense is not None:
            work, preconditioner = problem, problem.dense
        metric = newton.damping(problem, units, state.penalty, state.boldness)
        step = newton.newton_step(
            problem, work, preconditioner, state.point, metric, plan.krylov, context.compiler
        )
        longer = (state.krylov * 3 // 2).clamp(max=_MOST_KRYLOV)
        return replace(
            state,
            point=step.point,
            work=state.work + step.krylov.iterations,
            boldness=newton.next_boldness(state.boldness, step, tuning_for(problem)),
            krylov=torch.where(step.krylov.residual > _POOR_SOLVE, longer, state.krylov),
        )
