"""Rough solutions of a sequence of nearby problems, for a search over a parameter.

Each takes one short run from the last, with no test of convergence and no set-up of its own.
"""

from collections.abc import Mapping, Sequence

import torch
from torch import Tensor

from ...functions.base import Function
from ...linalg.batch import choose
from ..method import Clock, Context, Iterate
from ..point import evaluate
from ..problem import Problem
from ..reduction import Direction
from ..start import estimate
from . import local, newton
from .cycle import Schedule, Sweeping, run_cycle

# The sweeps of the first run and of each later one, and the local steps of any.
_OPENING, _SWEEPS, _LOCAL_STEPS = 24, 8, 32


class Glances:
    """Follows several variants of one problem with the very same steps, so that the difference
    between two of them is a derivative of the procedure."""

    def __init__(self, problem: Problem, variants: int, clock: Clock) -> None:
        self.problem, (self.units, x, fits) = problem, estimate(problem, None)
        self.context, self.penalty = Context(0.0, clock, fits, False), self.units.penalty
        self.local = local.suits(problem, self.units)
        z = tuple(None if f.smooth else K.range.zeros() for f, K in problem.terms)
        self.iterates = [Direction(x, z)] * variants
        self.sweepings: list[Sweeping] = []

    def look(self, variants: Sequence[Mapping[int, Function]], growth: Tensor) -> list[Tensor]:
        """``x`` for each variant. ``growth`` is that of the nonsmooth terms since the last look."""
        problems = [self.problem.altered(functions) for functions in variants]
        self.penalty = self.penalty * growth[:, None] ** self.problem.is_nonsmooth
        found = self.iterates if self.local.all() else self._swept(problems)
        if self.local.any():
            runs = zip(problems, self.iterates, strict=True)
            near = [local.run(*pair, 0, _LOCAL_STEPS, self.context)[0] for pair in runs]
            pairs = zip(near, found, strict=True)
            found = [choose(self.local, a, b) for a, b in pairs]
        self.iterates = found
        return [iterate.x for iterate in found]

    def _swept(self, problems: list[Problem]) -> list[Direction]:
        share, opening = newton.PENALTY_SHARE * self.penalty, not self.sweepings
        points = [evaluate(p, *it, share) for p, it in zip(problems, self.iterates, strict=True)]
        if opening:
            first = Sweeping.at(problems[0], self.units, points[0], self.penalty, self.context)
            self.sweepings = [first] * len(problems)
        lead = self.sweepings[0]
        linearized, inner = torch.stack([lead.linearization.used.all(), lead.inner.max()]).tolist()
        schedule = Schedule(
            _OPENING if opening else _SWEEPS, opening, linearized, 0, inner, int(lead.recycle.any())
        )
        cycles = [
            run_cycle(
                problem,
                problem.in_precision(not self.context.single_fits),
                self.units,
                point,
                self.penalty,
                sweeping,
                schedule,
                self.context,
            )
            for problem, point, sweeping in zip(problems, points, self.sweepings, strict=True)
        ]
        self.penalty, self.sweepings = cycles[0].penalty, [cycle.sweeping for cycle in cycles]
        return [cycle.iterate for cycle in cycles]

    def iterate(self) -> Iterate:
        """The first variant's, for a warm start. Short runs leave no useful penalties."""
        return Iterate(*self.iterates[0], 0 * self.penalty)
