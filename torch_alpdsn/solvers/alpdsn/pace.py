"""Progress for cost, which is all that the choice among the kinds of step rests on.

Progress is the fall in the logarithm of the best residual. Cost is counted in sweeps, never timed.
Newton steps go on only while they keep up with the sweeps' last rate, within an allowance; then the
method returns to the best point and sweeps again. Cycles that gain nothing narrow the next ones
towards plain ADMM. So either the residual keeps falling, or the iterates become those of a
convergent splitting method.
"""

import math
from dataclasses import dataclass
from typing import NamedTuple

import torch
from torch import Tensor

from ...linalg.batch import choose
from ..point import Multipliers, Point
from ..problem import Problem
from .tuning import tuning_for

# Newton's residual is not monotone. At its first try this many steps may pass without a gain, and
# it may save up the second multiple of that.
_PATIENCE, _SAVINGS = 4, 4
# After Newton has lost its allowance, sweeps get this many times as much.
_WAIT = 2
# Evaluating and assessing a point costs about this many Krylov steps.
_OVERHEAD = 4
# A Krylov step costs this many sweeps that need no product, or that factorise matrices.
_KRYLOV, _KRYLOV_IF_SPECTRAL = 3.0, 0.2
# An exact solve takes about this many factorisations, each of at least so many sweeps; and a sweep
# is worth this many multiplications for each unknown, and for no fewer unknowns than the last.
_FACTORIZATIONS, _LEAST_FACTORIZATION, _MULTIPLICATIONS, _FEWEST = 60, 10, 1000, 10_000
# Each entry of a dense matrix adds this many.
_PASSES = 20


class Prices(NamedTuple):
    """In sweeps. ``krylov`` is per sample."""

    krylov: Tensor
    #: All the exact steps that a solve takes; inf where there are none.
    exact: float

    @staticmethod
    def of(problem: Problem, thorough: Tensor) -> "Prices":
        """``thorough`` says whose sweeps apply the operators, as a Krylov step does."""
        plain = _KRYLOV_IF_SPECTRAL if tuning_for(problem).spectral else _KRYLOV
        exact, best = math.inf, problem.dual.problem if problem.dual else problem
        if best.factorized is not None:
            sweep = _MULTIPLICATIONS * max(math.prod(problem.space.shape[1:]), _FEWEST)
            sweep += sum(
                _PASSES * K.matrix[0].numel() for _, K in problem.terms if K.matrix is not None
            )
            exact = _FACTORIZATIONS * (_LEAST_FACTORIZATION + best.factorized.cost / sweep)
        return Prices(torch.where(thorough, min(plain, 1), problem.space.scalars(plain)), exact)

    def newton(self, steps: Tensor) -> Tensor:
        """A Newton step with that many Krylov steps."""
        return self.krylov * (steps + _OVERHEAD) + 1


@dataclass
class Pace:
    #: The point to return to, and the least residual so far.
    refuge: tuple[Tensor, Multipliers]
    best: Tensor
    #: ``(B, 2)``: the progress and the cost of each of the last two cycles.
    gains: Tensor
    costs: Tensor
    #: By how many sweeps Newton may still fall behind; how often it has; and the sweeps that must
    #: pass before it is tried again.
    credit: Tensor
    failures: Tensor
    debt: Tensor

    @staticmethod
    def at(point: Point) -> "Pace":
        zero = torch.zeros_like(point.penalty[:, 0])
        pair = zero[:, None].repeat(1, 2)
        return Pace((point.x, point.z), zero + torch.inf, pair, pair, zero, zero, zero)

    @property
    def rate(self) -> Tensor:
        """The sweeps' progress for each sweep."""
        return (self.gains.sum(1) / self.costs.sum(1)).nan_to_num(0).clamp(min=1e-9)

    def sweeps_left(self, tol: float) -> Tensor:
        return (self.best / tol).log().relu() / self.rate

    def allowance(self, step: Tensor) -> Tensor:
        """What Newton steps of this cost may lose before they are given up."""
        return _PATIENCE * step * 2**self.failures

    def after(
        self,
        point: Point,
        residual: Tensor,
        cost: Tensor,
        swept: Tensor,
        allowance: Tensor,
        safe: Tensor,
    ) -> "Pace":
        """After a step to ``point``, which was no Newton-Krylov step where ``swept`` holds.

        A ``safe`` point is one to return to, even if an earlier one was better.
        """
        gain = (self.best / residual).log().nan_to_num(0, 0, 0).relu()

        def shifted(past: Tensor, now: Tensor) -> Tensor:
            return torch.where(swept[:, None], torch.stack([past[:, 1], now], 1), past)

        credit = torch.minimum(self.credit + gain / self.rate - cost, _SAVINGS * allowance)
        credit = torch.where(swept, allowance, credit)
        lost = ~swept & (credit < 0)
        # On a CPU, asking is free and spares large images a copy.
        keep, now = safe | (residual < self.best), (point.x, point.z)
        return Pace(
            now if keep.is_cpu and keep.all() else choose(keep, now, self.refuge),
            torch.minimum(self.best, residual),
            shifted(self.gains, gain),
            shifted(self.costs, cost),
            credit,
            self.failures + lost,
            torch.where(lost, _WAIT * allowance, self.debt - cost * swept),
        )
