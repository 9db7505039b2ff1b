"""The one loop: stopping, statuses, history, callbacks and progress, for every method."""

import dataclasses
import functools
from collections import defaultdict
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor
from tqdm.auto import tqdm

from ..linalg.batch import choose, norm, put, take
from ..linalg.compiling import Compiler
from .assessment import Assessment, Polish, Previous, assess
from .gap import duality_gap
from .method import Clock, Context, Iterate, Method, State
from .problem import Problem
from .result import Record, Result, Status
from .start import estimate
from .units import Units

# Progress means a residual below this share of the last one that counted.
_PROGRESS = 0.95
# Iterates this many times their first estimate have run off to infinity.
_DIVERGED = 1e12
# For this many iterations, a batch is often still too far from the solution for polishing.
_EARLY = 4
_CODES = list(Status)


@dataclass(frozen=True)
class Settings:
    tol: float
    max_iter: int
    clock: Clock
    callback: Callable[[Result], Any] | None
    progress: bool
    compile: bool = False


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


@functools.cache
def _keep_heap() -> None:
    """Free one block of nearly 32 MB, which is never touched.

    From then on glibc keeps freed tensors of up to that size for reuse. Otherwise it returns them
    to the system, and page faults take a fifth of a short solve.
    """
    torch.empty(2**25 - 2**17, dtype=torch.uint8, device="cpu")


def _blank(problem: Problem) -> Snapshot:
    """The report of samples that are not solved: zero, within any bounds."""
    x = problem.within_bounds(problem.space.zeros()).nan_to_num(0, 0, 0)
    nan = problem.space.scalars(torch.nan)
    p = tuple(K.range.zeros() for _, K in problem.terms)
    z = tuple(None if f.smooth else zero for (f, _), zero in zip(problem.terms, p, strict=True))
    penalty = problem.space.reshaped(len(p)).zeros()
    return Snapshot(
        Assessment(x, nan, nan, nan, nan, nan, nan, nan, nan > 0), Iterate(x, z, penalty), p
    )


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
        #: For samples that failed, the last iterate less the trailing mean.
        self.drift = problem.space.nothing()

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

    def _result(self, snapshot: Snapshot, certify: bool) -> Result:
        report, device = snapshot.assessment, self.whole.space.device
        gap: Any = self.whole.space.scalars(torch.inf)
        if certify:
            gap = functools.partial(duality_gap, self.whole, report, snapshot.multipliers)
        return Result(
            report.x,
            torch.tensor([code is Status.CONVERGED for code in self.status], device=device),
            tuple(self.status),
            report.objective,
            report.residual,
            torch.tensor(self.iterations, device=device),
            gap,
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
            (Status.STALLED, iteration - run.reached > self.method.patience_of(run.state)),
            (Status.DIVERGED, runaway),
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
            stop = bool(settings.callback(self._result(self._whole(now, self._settled), True)))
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
        result = self._result(self._settled(), certify)
        return result._with(gap=result.gap)

    def _begin(
        self, x0: Tensor | None, warm: Iterate | None
    ) -> tuple[Problem, Units, State, Context]:
        problem = self.whole.select(self.active)
        _keep_heap()
        if len(problem) < len(self.whole):
            x0, warm = take((x0, warm), self.whole.index(self.active))
        units, x, single_fits = estimate(problem, x0, warm is None)
        start = Iterate(x, (None,) * len(problem.terms), units.penalty)
        if warm is not None:
            start = dataclasses.replace(
                warm, penalty=torch.where(warm.penalty > 0, warm.penalty, units.penalty)
            )
        settings, compiler = self.settings, Compiler() if self.settings.compile else None
        context = Context(settings.tol, settings.clock, single_fits, warm is not None, compiler)
        return problem, units, self.method.init(problem, units, start, context), context

    def _snapshot(
        self,
        problem: Problem,
        units: Units,
        state: State,
        before: Previous | None,
        context: Context,
    ) -> Snapshot:
        polish = Polish.UNLIKELY if len(self.history) <= _EARLY else Polish.LIKELY
        # A cold start has no active set to polish on to.
        if not (self.method.polishes and (self.history or context.warm)):
            polish = Polish.NO
        work = problem.in_precision(not (self.method.polishes and context.single_fits))
        point = state.point
        plain = assess(problem, work, units, point, before, polish)
        iterate = Iterate(point.x, point.z, state.penalty)
        return Snapshot(plain.verified(context.tol), iterate, point.p)

    def _review(
        self, problem: Problem, run: _Running, now: Snapshot, iteration: int, context: Context
    ) -> list[tuple[int, ...]]:
        """Update the best points and the statuses, with one transfer; return the method's plans."""
        residual = now.assessment.residual
        run.state, plan = self.method.plan(problem, run.units, run.state, now.assessment, context)
        progressed = residual < _PROGRESS * run.milestone
        run.reached = run.reached.masked_fill(progressed, iteration)
        run.milestone = torch.where(progressed, residual, run.milestone)
        improved = residual <= run.best.assessment.residual
        rows = torch.column_stack(
            [self._verdict(run, now.assessment, iteration), improved, plan]
        ).tolist()
        if any(row[1] for row in rows):
            run.best = now if all(row[1] for row in rows) else choose(improved, now, run.best)
        for i, row in zip(self.active, rows, strict=True):
            self.status[i], self.iterations[i] = _CODES[row[0]], iteration
        return [tuple(row[2:]) for row in rows]

    def _retire(self, run: _Running, now: Snapshot, limit: Status) -> list[int]:
        """Keep the results of samples that have ended; return the positions of the others."""
        for i in self.active:
            self.status[i] = limit if self.status[i] is Status.RUNNING else self.status[i]
        going = [k for k, i in enumerate(self.active) if self.status[i] is Status.RUNNING]
        if len(going) < len(self.active):
            self.finished = self._whole(now if limit is Status.STOPPED else run.best, self._settled)
            self.active = [self.active[k] for k in going]
        return going

    def _iterate(self, x0: Tensor | None, warm: Iterate | None, bar: Any) -> None:
        problem, units, state, context = self._begin(x0, warm)
        before: Previous | None = None
        now = self._snapshot(problem, units, state, before, context)
        run = _Running(units, state, now, now.assessment.residual, torch.zeros_like(state.work))
        iteration, steps = 0, ["start"] * len(problem)
        del state  # Large images have no room for a stale copy.
        while True:
            plans = self._review(problem, run, now, iteration, context)
            self._record(iteration, steps, now.assessment, run.state.work)
            if self.settings.progress:
                bar.update(iteration - bar.n)
                bar.set_postfix_str(
                    f"residual {float(now.assessment.residual.max()):.1e}, {len(plans)} running"
                )
            if before is not None and {Status.STALLED, Status.DIVERGED} & {
                self.status[i] for i in self.active
            }:
                self.drift = self._whole(run.state.point.x - before.x, lambda: self.drift)
            going = self._retire(run, now, self._limit(iteration, now))
            if not going:
                return
            before = now.assessment.previous(run.state.point.x, before, len(self.history))
            if len(going) < len(problem):
                larger, problem = problem, problem.select(going)
                run, before = take((run, before), larger.index(going))
                plans = [plans[k] for k in going]
                larger.release()
            count = min(self.method.stride, self.settings.max_iter - iteration)
            run.state = self._advance(problem, run, plans, count, context)
            iteration, steps = iteration + count, [self.method.label(plan) for plan in plans]
            now = self._snapshot(problem, run.units, run.state, before, context)
