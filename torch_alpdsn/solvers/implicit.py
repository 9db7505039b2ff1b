"""Exact gradients of a solution, by the implicit function theorem.

At a solution ``F(w; theta) = 0``, so the gradient in ``theta`` is ``-v' dF/dtheta`` with
``J' v = (gradient in x, 0)``. ``J`` is usually singular, so ``v`` is the limit of
``(J + T)' v_next = g + T v``. Flipping the sign of the multiplier block turns ``J'`` into ``J``,
which lets the Newton step's reduced system and preconditioner serve.
"""

import math
import warnings
from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor

from ..linalg.batch import norm, ratio, spread, take
from ..linalg.krylov import cg
from . import newton
from .method import Iterate
from .point import Multipliers, Point, evaluate
from .problem import Problem
from .result import ConvergenceWarning
from .system import Reduction, slacks
from .units import Units, estimate

# Each round's damping, as Newton's boldness: high enough that a round gains digits, low enough
# that the reduced system can be solved in float32.
_BOLDNESS = 100.0
_ROUND_TOL, _ROUND_STEPS = 1e-2, 200
_SMALL = 300


@dataclass(frozen=True)
class Backward:
    """The limits of the backward solve: its relative residual, and its Krylov steps."""

    tol: float
    max_iter: int


def _transposed_residual(problem: Problem, point: Point, g: Tensor, v_x: Tensor, v_z: Multipliers) -> tuple[Tensor, Multipliers]:
    """``J v - (g, 0)``."""
    r_x, r_z = -g, []
    for j, (f, K) in enumerate(problem.terms):
        image, multiplier = K.forward(v_x), v_z[j]
        if multiplier is None:
            dual = f.hessian(point.u[j])(image)
        else:
            dual = point.jacobian(problem, j)(multiplier + point.sigma(j) * image)
        r_z.append(None if multiplier is None else (multiplier - dual) / point.sigma(j))
        r_x = r_x + K.adjoint(dual)
    return r_x, tuple(r_z)


DEBUG = False


def solve_adjoint(problem: Problem, solution: Iterate, g: Tensor, limits: Backward) -> tuple[Tensor, Multipliers]:
    units, _, single_fits = estimate(problem, None if not problem.curved else solution.x)
    point = evaluate(problem, solution.x, solution.z, newton.PENALTY_SHARE * solution.penalty)
    scale = spread(g.abs().flatten(1).amax(1), g)
    g = ratio(g, scale)
    plain = newton.damping(problem, units, solution.penalty, problem.space.scalars(1))
    v_x, v_z = torch.zeros_like(g), tuple(None if z is None else torch.zeros_like(z) for z in point.z)
    r_x, r_z = -g, v_z
    first = newton.weighted_norm(r_x, r_z, plain)
    residual, spent, boldness, full = ratio(first, first), 0, _BOLDNESS, not single_fits
    prepared = None
    while spent < limits.max_iter and (residual > limits.tol).any():
        if prepared is None:
            dense = problem.dense if full or g[0].numel() <= _SMALL else None
            work = problem.in_precision(full or dense is not None)
            metric = newton.damping(problem, units, solution.penalty, problem.space.scalars(boldness))
            reduction = Reduction(problem, work, point, metric)
            prepared = reduction, (dense or work.preconditioner).invert_newton(reduction, problem, point)
        reduction, inverse = prepared
        solver = newton.KrylovSolver(reduction.system, inverse, _ROUND_TOL, min(_ROUND_STEPS, limits.max_iter - spent))
        d = reduction.solve(r_x, r_z, solver)
        v_x, v_z = v_x + d.x, tuple(None if a is None or b is None else a + b for a, b in zip(v_z, d.z, strict=True))
        r_x, r_z = _transposed_residual(problem, point, g, v_x, v_z)
        previous, residual = residual, ratio(newton.weighted_norm(r_x, r_z, plain), first)
        spent += max(int(solver.last.iterations.max()), 10)
        print("bw", spent, boldness, residual.max().item()) if DEBUG else None
        if ((residual > 0.3 * previous) & (residual > limits.tol)).any() and boldness < 1e6:
            boldness, full, prepared = 10 * boldness, True, None
    short = (~(residual <= limits.tol)).nonzero()[:, 0].tolist()
    if short:
        warnings.warn(
            f"The backward solve stopped short for {len(short)} sample(s), at a residual of "
            f"{float(residual.max()):.1e} against {limits.tol:.1e}, so their gradients are inexact. "
            "Raise backward_max_iter or tighten tol; a solution that is not unique has no gradient.",
            ConvergenceWarning,
            stacklevel=2,
        )
    return scale * v_x, tuple(None if v is None else spread(scale, v) * v for v in v_z)


class _Implicit(torch.autograd.Function):
    """The solution as a function of ``F``'s value there."""

    @staticmethod
    def forward(ctx: Any, saved: tuple[Tensor, Problem, Iterate, Backward], *residuals: Tensor) -> tuple[Tensor, Tensor]:
        x, ctx.problem, ctx.solution, ctx.limits = saved
        # The marker ties a differentiated backward pass to the inputs, and no user can alter it.
        marker = x.new_zeros(())
        ctx.save_for_backward(marker)
        return x.clone(), marker

    @staticmethod
    def backward(ctx: Any, gradient: Tensor, _: Tensor) -> tuple[Tensor | None, ...]:  # type: ignore[override]
        with torch.no_grad(), torch.autocast(gradient.device.type, enabled=False):
            v_x, v_z = solve_adjoint(ctx.problem, ctx.solution, gradient, ctx.limits)
        gradients = (-v_x, *(v for v in v_z if v is not None))
        if torch.is_grad_enabled():
            gradients = _FirstOrderOnly.apply(*ctx.saved_tensors, gradient, *gradients)
        return None, *gradients


class _FirstOrderOnly(torch.autograd.Function):
    @staticmethod
    def forward(ctx: Any, marker: Tensor, incoming: Tensor, *gradients: Tensor) -> tuple[Tensor, ...]:
        return tuple(gradient.clone() for gradient in gradients)

    @staticmethod
    def backward(ctx: Any, *gradients: Tensor) -> None:  # type: ignore[override]
        raise RuntimeError(
            "Second derivatives through the solver are not supported. Differentiate once, or use "
            "alp.nn.Unrolled, whose steps autograd can differentiate again."
        )


def attach(problem: Problem, x: Tensor, solution: Iterate, solved: list[int], limits: Backward) -> Tensor:
    """``x`` with its gradient in every tensor that the terms depend on; failed samples have none."""
    if not solved:
        return x
    whole, index = len(solved) == len(problem), problem.index(solved)
    part, kept = (x, solution) if whole else take((x, solution), index)
    live = Problem(problem.pairs, problem.space.batched(len(solved)), None if whole else index)
    point = evaluate(live, kept.x, kept.z, newton.PENALTY_SHARE * kept.penalty)
    residuals = [point.force, *(slack for slack in slacks(point) if slack is not None)]
    if not any(residual.requires_grad for residual in residuals):
        return x
    with torch.no_grad():
        frozen = problem.select(solved)
    part, _ = _Implicit.apply((part, frozen, kept, limits), *residuals)
    return part if whole else x.index_copy(0, index, part)
