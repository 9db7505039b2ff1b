"""The default method: which kind of step each sample takes next."""

import enum
from dataclasses import dataclass, replace
from typing import NamedTuple

import torch
from torch import Tensor

from ...linalg.batch import cast
from ..assessment import Assessment
from ..method import Context, Iterate, Method, State
from ..point import Point, evaluate
from ..problem import Problem
from ..reduction import Direction
from ..units import Units, added_curvature, stiffness
from . import exact, local, newton
from .cycle import Schedule, Sweeping, run_cycle
from .pace import Pace, Prices
from .tuning import tuning_for

# Newton is tried when its allowance is at most these shares of the sweeps that are still to come,
# and of all the work.
_OF_THE_REST, _OF_ALL = 0.5, 0.12
# A forecast counts up to this multiple of the work that it rests on.
_FORESIGHT = 4
# A round of exact steps does the work of many other iterations.
_EXACT_PATIENCE = 60
# Beyond this imbalance, a residual that has stopped falling is the rounding of a small penalty.
_LOPSIDED = 1e4
# A residual this far above the best one is more than the swing of a cycle.
_UNDONE = 5
# Float32 serves until the residual is this small, or the systems' condition this large.
_SINGLE_RESIDUAL, _SINGLE_CONDITION = 2e-6, 1e4


class Kind(enum.IntEnum):
    LOCAL = enum.auto()
    SWEEPS = enum.auto()
    NEWTON = enum.auto()
    EXACT = enum.auto()


class Plan(NamedTuple):
    """What samples must share to step together. A `Schedule` follows it."""

    kind: int
    #: Work in the data's precision rather than in float32; for exact steps, in float64.
    precise: int
    #: Return to the best point first.
    retreat: int
    #: The number of a run of local steps, or the most Krylov steps of a Newton step.
    count: int  # type: ignore[assignment]


@dataclass
class HybridState(State):
    #: The `Kind` of the last step and, once it is planned, of the next.
    kind: Tensor
    #: The work of the last step.
    spent: Tensor
    pace: Pace
    #: Each kind's own state: the runs of local steps so far, and so on.
    runs: Tensor
    sweeping: Sweeping
    stepping: newton.Stepping
    rounds: exact.Rounds


def _next_kind(
    problem: Problem, s: HybridState, before: Pace, prices: Prices, tol: float
) -> Tensor:
    """``s`` has the pace after the last step, and ``before`` that before it."""
    pace, tuning, kind = s.pace, tuning_for(problem), s.kind
    onward = (pace.best < local.PROGRESS * before.best) & (s.runs + 1 < len(local.STOPS))
    settled = (kind == Kind.SWEEPS) & (s.sweeping.cycles >= tuning.warm_up)
    left, lost = pace.sweeps_left(tol), pace.failures > before.failures
    allowance = pace.allowance(prices.newton(s.stepping.krylov))
    promising = tuning.spectral | (
        allowance < torch.minimum(_OF_THE_REST * left, _OF_ALL * (s.work + left))
    )
    kind = kind.masked_fill(((kind == Kind.LOCAL) & ~onward) | lost, Kind.SWEEPS)
    kind = kind.masked_fill(settled & promising & (pace.debt <= 0), Kind.NEWTON)
    # Exact steps seldom fail, so they take over once the others promise to cost as much.
    dear = s.work + torch.minimum(left, _FORESIGHT * s.work) > prices.exact
    wanted = dear & (kind != Kind.LOCAL) & ~s.rounds.spent
    kind = kind.masked_fill((kind == Kind.EXACT) & s.rounds.spent, Kind.SWEEPS)
    return kind.masked_fill(wanted, Kind.EXACT)


def _needs_precision(problem: Problem, units: Units, s: HybridState, context: Context) -> Tensor:
    top = units.curvature + added_curvature(problem, units, s.penalty).sum(1)
    condition = top / stiffness(problem, units, s.penalty)
    floored = (s.pace.best < _SINGLE_RESIDUAL) | (s.sweeping.swing < 1)
    bold = s.stepping.boldness > tuning_for(problem).single_boldness
    delicate = torch.where(s.kind == Kind.NEWTON, bold, floored)
    needed = delicate | (condition > _SINGLE_CONDITION) | (not context.single_fits)
    return torch.where(s.kind == Kind.EXACT, exact.needs_float64(s.rounds.reach), needed)


class Alpdsn(Method[HybridState]):
    name = "alpdsn"
    default_max_iter = 3000
    patience = 250
    polishes = True

    def init(self, problem: Problem, units: Units, start: Iterate, context: Context) -> HybridState:
        point = evaluate(problem, start.x, start.z, newton.PENALTY_SHARE * start.penalty)
        zero = problem.space.scalars(0).long()
        return HybridState(
            point=point,
            penalty=start.penalty,
            work=zero,
            kind=torch.where(local.suits(problem, units), Kind.LOCAL, Kind.SWEEPS),
            spent=zero,
            pace=Pace.at(point),
            runs=zero,
            sweeping=Sweeping.at(problem, units, point, start.penalty, context),
            stepping=newton.Stepping.at(problem),
            rounds=exact.Rounds(problem.space.reshaped(2).zeros(), zero),
        )

    def patience_of(self, state: HybridState) -> Tensor:
        return torch.where(state.rounds.reach[:, 0] > 0, _EXACT_PATIENCE, self.patience)

    def label(self, plan: tuple[int, ...]) -> str:
        return "sweeps" if plan[0] in (Kind.LOCAL, Kind.SWEEPS) else "newton"

    def plan(
        self,
        problem: Problem,
        units: Units,
        state: HybridState,
        report: Assessment,
        context: Context,
    ) -> tuple[HybridState, Tensor]:
        prices, swept = (
            Prices.of(problem, state.sweeping.thorough(problem)),
            state.kind != Kind.NEWTON,
        )
        cost = torch.where(swept, state.spent, prices.newton(state.spent))
        allowance = state.pace.allowance(prices.newton(state.stepping.krylov))
        # Sweeps can undo much of what Newton steps gained, which then go on from where they were.
        undone = (report.residual > _UNDONE * state.pace.best) & (state.pace.failures > 0)
        safe = (state.kind < Kind.NEWTON) & ~undone
        s = replace(
            state,
            pace=state.pace.after(state.point, report.residual, cost, swept, allowance, safe),
        )
        s.rounds = s.rounds.after(state.kind == Kind.EXACT, s.pace.best, state.pace.best)
        retreat = (s.pace.failures > state.pace.failures) | (s.rounds.spent & ~state.rounds.spent)
        s.kind = _next_kind(problem, s, state.pace, prices, context.tol)
        s.sweeping = s.sweeping.judged(
            problem, units, s.penalty, report, s.pace, state.kind == Kind.SWEEPS
        )
        s.stepping = s.stepping.restarted(problem, retreat)
        retreat = retreat | (undone & (state.kind == Kind.SWEEPS) & (s.kind == Kind.NEWTON))
        # Newton steps hardly feel the penalty, but rounding in the residual does.
        idle = (
            (s.kind >= Kind.NEWTON) & (s.pace.best == state.pace.best) & (s.pace.best < exact.NEAR)
        )
        lopsided = idle & (report.imbalance > _LOPSIDED)
        s.penalty = torch.where(lopsided[:, None], 3 * s.penalty, s.penalty)

        is_local, sweeps, is_newton = (
            s.kind == kind for kind in (Kind.LOCAL, Kind.SWEEPS, Kind.NEWTON)
        )
        precise = _needs_precision(problem, units, s, context) & ~is_local
        count = is_local * (s.runs + 1) + is_newton * s.stepping.krylov
        opening = (s.work == 0) & (not context.warm)
        schedule = s.sweeping.schedule(problem, opening, s.pace.sweeps_left(context.tol))
        return s, torch.column_stack(
            [s.kind, precise, retreat | lopsided, count, schedule * sweeps[:, None]]
        )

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
        row, s = Plan(*plan[:head]), replace(state)
        work = problem.in_precision(bool(row.precise))
        if row.retreat:
            s.point = evaluate(problem, *s.pace.refuge, newton.PENALTY_SHARE * s.penalty)
            s.sweeping = s.sweeping.caught_up(s.point)
        start = Direction(s.point.x, s.point.z)

        def at(iterate: Direction) -> Point:
            return evaluate(problem, *iterate, newton.PENALTY_SHARE * s.penalty)

        spent: Tensor | int
        if row.kind == Kind.LOCAL:
            iterate, spent = local.run(problem, start, *local.span(row.count), context)
            s.point, s.runs = at(iterate), s.runs + 1
        elif row.kind == Kind.SWEEPS:
            schedule = Schedule(*plan[head:])
            cycle = run_cycle(
                problem, work, units, s.point, s.penalty, s.sweeping, schedule, context
            )
            s.penalty, s.sweeping, spent = cycle.penalty, cycle.sweeping, cycle.cost
            s.point = at(cycle.iterate)
        elif row.kind == Kind.NEWTON:
            metric = newton.damping(problem, units, s.penalty, s.stepping.boldness)
            step = newton.newton_step(problem, work, s.point, metric, row.count, context)
            s.point, s.stepping, spent = (
                step.point,
                s.stepping.after(problem, step),
                step.krylov.iterations,
            )
        else:
            wide = problem.to(torch.float64) if row.precise else problem
            found = exact.run_round(
                wide, *cast((units, start, s.rounds.reach), wide.space.dtype), context.clock
            )
            iterate, reach, spent = cast(found, problem.space.dtype)
            s.point, s.rounds = at(iterate), replace(s.rounds, reach=reach)
        s.spent, s.work = 0 * s.work + spent, s.work + spent
        return s
