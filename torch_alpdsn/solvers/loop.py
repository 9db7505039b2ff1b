"""The one loop: stopping, statuses, history, callbacks and progress, for every method."""

import dataclasses
from collections import defaultdict
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor
from tqdm.auto import tqdm

from ..linalg.batch import choose, norm, put, take
from .assessment import Assessment, assess
from .gap import duality_gap
from .method import Clock, Context, Iterate, Method, State
from .problem import Problem
from .result import Record, Result, Status
from .units import Units, estimate

# Progress means a residual below this share of the last one that counted.
_PROGRESS = 0.95
# Iterates this many times their first estimate have run off to infinity.
_DIVERGED = 1e12
_CODES = list(Status)


@dataclass(frozen=True)
class Settings:
    tol: float
    max_iter: int
    clock: Clock
    callback: Callable[[Result], Any] | None
    progress: bool


@dataclass
class Snapshot:
    """All that is reported of one iterate."""

    assessment: Assessment
    iterate: Iterate
    multipliers: tuple[Tensor, ...]


@dataclass
class _Running:
    """The samples that are still being solved."""

    units: Units
    state: State
    best: Snapshot
    #: The last residual that counted as progress, and its iteration.
    milestone: Tensor
    reached: Tensor


def _blank(problem: Problem) -> Snapshot:
    """The report of samples that are not solved: zero, within any bounds."""
    x, nan = problem.space.zeros(), problem.space.scalars(torch.nan)
    for f, K in problem.terms:
        if f.indicator and K.identity:
            x = f.prox(x).nan_to_num(0, 0, 0)
    p = tuple(K.range.zeros() for _, K in problem.terms)
    z = tuple(None if f.smooth else zero for (f, _), zero in zip(problem.terms, p, strict=True))
    penalty = problem.space.reshaped(len(p)).zeros()
    return Snapshot(Assessment(x, nan, nan, nan), Iterate(x, z, penalty), p)


class Loop:
    """One solve. ``status`` holds the samples that are known to have failed."""

    def __init__(
        self, problem: Problem, method: Method[Any], settings: Settings, status: list[Status]
    ) -> None:
        self.whole, self.method, self.settings = problem, method, settings
        self.status, self.iterations = list(status), [0] * len(problem)
        self.active = [i for i, code in enumerate(status) if code is Status.RUNNING]
        self.history: list[Record] = []
        self.finished: Snapshot | None = None
        self.units: Units | None = None

    def _whole(self, part: Any, rest: Callable[[], Any]) -> Any:
        """``part`` in the places of the active samples, and ``rest()`` elsewhere."""
        return (
            part
            if len(self.active) == len(self.whole)
            else put(rest(), self.whole.index(self.active), part)
        )

    def _settled(self) -> Snapshot:
        self.finished = self.finished or _blank(self.whole)
        return self.finished

    def _record(self, iteration: int, steps: list[str], now: Assessment, work: Tensor) -> None:
        def earlier() -> tuple[Tensor, Tensor, Tensor]:
            done = self._settled().assessment
            counts = self.history[-1].work if self.history else work.new_zeros(len(self.whole))
            return done.residual, done.objective, counts

        names = dict(zip(self.active, steps, strict=True))
        labels = tuple(names.get(i, "") for i in range(len(self.whole)))
        columns = self._whole((now.residual, now.objective, work), earlier)
        self.history.append(Record(iteration, self.settings.clock.elapsed(), labels, *columns))

    def _result(self, snapshot: Snapshot, gap: Tensor | None = None) -> Result:
        report, device = snapshot.assessment, self.whole.space.device
        return Result(
            report.x,
            torch.tensor([code is Status.CONVERGED for code in self.status], device=device),
            tuple(self.status),
            report.objective,
            report.residual,
            torch.tensor(self.iterations, device=device),
            self.whole.space.scalars(torch.inf) if gap is None else gap,
            snapshot.multipliers,
            tuple(self.history),
            snapshot.iterate,
        )

    def _verdict(self, run: _Running, now: Assessment, iteration: int) -> Tensor:
        """Each running sample's status, as an index into ``_CODES``."""
        point, units = run.state.point, run.units
        runaway = (norm(point.x) > _DIVERGED * units.length) | (
            point.pulls.amax(1) > _DIVERGED * units.force
        )
        codes = torch.full_like(run.reached, _CODES.index(Status.RUNNING))
        for status, holds in (
            (Status.STALLED, iteration - run.reached > self.method.patience),
            (Status.DIVERGED, runaway & (units.length > 0)),
            (
                Status.DIVERGED if iteration else Status.NONFINITE_INPUT,
                ~norm(point.force).isfinite(),
            ),
            (Status.CONVERGED, now.residual <= self.settings.tol),
        ):
            codes = codes.masked_fill(holds, _CODES.index(status))
        return codes

    def _limit(self, iteration: int, now: Snapshot) -> Status:
        """The status of unfinished samples: the callback and the limits may end them all."""
        settings, stop = self.settings, False
        if settings.callback is not None:
            elapsed = settings.clock.elapsed()
            stop = bool(settings.callback(self._result(self._whole(now, self._settled))))
            settings.clock.rewind(elapsed)
        if stop:
            return Status.STOPPED
        if iteration >= settings.max_iter:
            return Status.MAX_ITER
        return Status.MAX_TIME if settings.clock.expired() else Status.RUNNING

    def _advance(
        self,
        problem: Problem,
        run: _Running,
        plans: list[tuple[int, ...]],
        count: int,
        context: Context,
    ) -> State:
        groups = defaultdict(list)
        for position, plan in enumerate(plans):
            groups[plan].append(position)
        if len(groups) == 1:
            return self.method.step(problem, run.units, run.state, plans[0], count, context)
        state = run.state
        for plan, positions in groups.items():
            index = problem.index(positions)
            units, part = take((run.units, run.state), index)
            state = put(
                state,
                index,
                self.method.step(problem.select(positions), units, part, plan, count, context),
            )
        return state

    def run(self, x0: Tensor | None, warm: Iterate | None, certify: bool = True) -> Result:
        """Solve from ``warm`` if it is given, else from ``x0`` or an estimate.

        With ``certify``, the result carries a duality gap.
        """
        if self.active:
            with tqdm(disable=not self.settings.progress, desc=self.method.name, unit="it") as bar:
                self._iterate(x0, warm, bar)
        final = self._settled()
        gap = duality_gap(self.whole, final.assessment, final.multipliers) if certify else None
        return self._result(final, gap)

    def _iterate(self, x0: Tensor | None, warm: Iterate | None, bar: Any) -> None:
        method, settings, problem = self.method, self.settings, self.whole.select(self.active)
        if len(problem) < len(self.whole):
            x0, warm = take((x0, warm), self.whole.index(self.active))
        units, x, single_fits = estimate(problem, x0)
        start = Iterate(x, (None,) * len(problem.terms), units.penalty)
        if warm is not None:
            penalty = torch.where(warm.penalty > 0, warm.penalty, units.penalty)
            start = dataclasses.replace(warm, penalty=penalty)
        context = Context(settings.tol, settings.clock, single_fits, warm is not None)
        state, run = method.init(problem, units, start, context), None
        iteration, steps = 0, ["start"] * len(problem)
        del x, start
        while True:
            polishes = method.polishes and (iteration > 0 or context.warm)
            report = assess(
                problem,
                units,
                state.point,
                problem.in_precision(not single_fits) if polishes else None,
            )
            now = Snapshot(
                report, Iterate(state.point.x, state.point.z, state.penalty), state.point.p
            )
            state, plan = method.plan(problem, units, state, report, context)
            run = run or _Running(units, state, now, report.residual, torch.zeros_like(state.work))
            progressed = report.residual < _PROGRESS * run.milestone
            run.state, run.reached = state, run.reached.masked_fill(progressed, iteration)
            run.milestone = torch.where(progressed, report.residual, run.milestone)
            improved = report.residual <= run.best.assessment.residual
            rows = torch.cat(
                [self._verdict(run, report, iteration)[:, None], improved[:, None], plan], 1
            ).tolist()
            if any(row[1] for row in rows):
                run.best = now if all(row[1] for row in rows) else choose(improved, now, run.best)
            for i, row in zip(self.active, rows, strict=True):
                self.status[i], self.iterations[i] = _CODES[row[0]], iteration
            self._record(iteration, steps, report, state.work)
            if settings.progress:
                bar.update(iteration - bar.n)
                bar.set_postfix_str(
                    f"residual {float(report.residual.max()):.1e}, {len(rows)} running"
                )
            limit = self._limit(iteration, now)
            for i in self.active:
                self.status[i] = limit if self.status[i] is Status.RUNNING else self.status[i]
            going = [k for k, i in enumerate(self.active) if self.status[i] is Status.RUNNING]
            if len(going) < len(self.active):
                self.finished = self._whole(
                    now if limit is Status.STOPPED else run.best, self._settled
                )
                if not going:
                    return
                run, self.active = take(run, problem.index(going)), [self.active[k] for k in going]
                smaller = problem.select(going)
                problem.release()
                problem, units = smaller, run.units
            plans = [tuple(rows[k][2:]) for k in going]
            count = min(method.stride, settings.max_iter - iteration)
            del now, report, state
            state = self._advance(problem, run, plans, count, context)
            iteration, steps = iteration + count, [method.label(plan) for plan in plans]
