"""Exact gradients of a solution, by the implicit function theorem.

At a solution ``F(w; theta) = 0``, so the gradient in ``theta`` is ``-v' dF/dtheta`` with
``J' v = (g, 0)``, where ``g`` is the gradient in ``x``. With the sign of its multipliers flipped,
``v`` solves the problem whose terms are the second-order models of the original ones, less
``<g, .>``. The default method solves that like any other, singular ``J`` included.
"""

import warnings
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import torch
from torch import Tensor

from ..._precision import full_precision
from ...functions import Function, Linear
from ...functions.custom import has_foreign
from ...linalg.batch import Space, norm, ratio, spread, take
from ...operators import Identity
from ...operators.base import Builtin
from ...operators.frozen import frozen
from ..alpdsn import newton
from ..alpdsn.controller import Alpdsn
from ..loop import Loop, Settings
from ..method import Clock, Iterate
from ..point import Multipliers, Point, evaluate
from ..problem import Problem
from ..reduction import slacks
from ..result import ConvergenceWarning, Status
from .tangent import Bound, Tangent


@dataclass(frozen=True)
class Backward:
    """The limits of the backward solve."""

    tol: float
    max_iter: int
    max_time: float | None


@dataclass
class Solved:
    """A problem as it was when it was solved, with its solution and the ``p`` there."""

    pairs: Sequence[tuple[Function, Builtin]]
    space: Space
    samples: Tensor | None
    solution: Iterate
    p: tuple[Tensor, ...]

    def revisit(self) -> tuple[Problem, Point]:
        problem, (x, z, penalty) = (
            Problem(self.pairs, self.space, self.samples),
            vars(self.solution).values(),
        )
        point = evaluate(problem, x, z, newton.PENALTY_SHARE * penalty)
        for j, ((f, _), now, then) in enumerate(zip(self.pairs, point.p, self.p, strict=True)):
            rounding = torch.finfo(now.dtype).eps ** 0.5 * (norm(now) + norm(then))
            if has_foreign(f) and (norm(now - then) > rounding).any():
                raise RuntimeError(
                    f"The function of terms[{j}] changed between the solve and backward(). Call "
                    "backward() before you change the tensors that it uses."
                )
        return problem, point


def solve_adjoint(solved: Solved, g: Tensor, limits: Backward) -> tuple[Tensor, Multipliers]:
    (problem, point), solution = solved.revisit(), solved.solution
    # Scaled so that the solution's entries are near 1, whatever the scale of the loss.
    level = solution.penalty[:, problem.nonsmooth].amax(1) if not problem.smooth else 1
    scale = spread(g.abs().flatten(1).amax(1) / level, g)
    models = [(Tangent(problem, point, j), Bound(problem, j)) for j in range(len(problem.terms))]
    adjoint = Problem(
        [*models, (Linear(-ratio(g, scale).nan_to_num(0, 0, 0)), Identity())], problem.space
    )
    method = Alpdsn()
    method.polishes = False
    settings = Settings(limits.tol, limits.max_iter, Clock(limits.max_time), None, False)
    start = Iterate(
        torch.zeros_like(g),
        (None,) * len(adjoint.terms),
        torch.nn.functional.pad(solution.penalty, (0, 1)),
    )
    result = Loop(adjoint, method, settings, [Status.RUNNING] * len(g)).run(
        None, start, certify=False
    )
    if short := sum(code is not Status.CONVERGED for code in result.status):
        warnings.warn(
            f"The backward solve stopped short for {short} sample(s), at a residual of "
            f"{float(result.residual.max()):.1e} against {limits.tol:.1e}, so their gradients are "
            "inexact. Raise backward_max_iter or tighten tol; a solution that is not unique has "
            "no gradient.",
            ConvergenceWarning,
            stacklevel=2,
        )
    found = result._iterate
    return scale * found.x, tuple(None if z is None else spread(scale, z) * z for z in found.z[:-1])


class _Implicit(torch.autograd.Function):
    """The solution as a function of ``F``'s value there."""

    @staticmethod
    def forward(
        ctx: Any, saved: tuple[Tensor, Solved, Backward], *residuals: Tensor
    ) -> tuple[Tensor, Tensor]:
        x, ctx.solved, ctx.limits = saved
        # The marker ties a differentiated backward pass to the inputs, and no user can alter it.
        marker = x.new_zeros(())
        ctx.save_for_backward(marker)
        return x.clone(), marker

    @staticmethod
    def backward(ctx: Any, gradient: Tensor, _: Tensor) -> tuple[Tensor | None, ...]:  # type: ignore[override]
        with torch.no_grad(), full_precision():
            v_x, v_z = solve_adjoint(ctx.solved, gradient, ctx.limits)
        gradients = (-v_x, *(v for v in v_z if v is not None))
        if torch.is_grad_enabled():
            gradients = _FirstOrderOnly.apply(*ctx.saved_tensors, gradient, *gradients)
        return None, *gradients


class _FirstOrderOnly(torch.autograd.Function):
    @staticmethod
    def forward(
        ctx: Any, marker: Tensor, incoming: Tensor, *gradients: Tensor
    ) -> tuple[Tensor, ...]:
        return tuple(gradient.clone() for gradient in gradients)

    @staticmethod
    def backward(ctx: Any, *gradients: Tensor) -> None:  # type: ignore[override]
        raise RuntimeError(
            "Second derivatives through the solver are not supported. Differentiate once, or use "
            "alp.nn.Unrolled, whose steps autograd can differentiate again."
        )


def attach(
    problem: Problem, x: Tensor, solution: Iterate, solved: list[int], limits: Backward
) -> Tensor:
    """``x``, with a gradient for the ``solved`` samples in all that the terms depend on."""
    if not solved:
        return x
    whole, index = len(solved) == len(problem), problem.index(solved)
    part, kept = (x, solution) if whole else take((x, solution), index)
    live = Problem(problem.pairs, problem.space.batched(len(solved)), None if whole else index)
    point = evaluate(live, kept.x, kept.z, newton.PENALTY_SHARE * kept.penalty)
    residuals = [point.force, *(slack for slack in slacks(point) if slack is not None)]
    if not any(residual.requires_grad for residual in residuals):
        return x
    pairs = [(f.frozen(), frozen(K)) for f, K in problem.pairs]
    kept = replace(kept, x=kept.x.clone())
    past = Solved(pairs, live.space, live.samples, kept, tuple(p.detach() for p in point.p))
    part, _ = _Implicit.apply((part, past, limits), *residuals)
    return part if whole else x.index_copy(0, index, part)
