"""Denoising by steps that need no transform: Chambolle and Pock's accelerated iteration.

It takes up to three times as many steps as sweeps do, but they read only a pixel's neighbours, so
many of them share one pass over memory. Its error falls with the square of their number. Where
that is not enough, sweeps take over.
"""

import math

import torch
from torch import Tensor

from ...kernels.denoising import denoise
from ...linalg.batch import add_all, spread
from ..method import Context
from ..problem import Problem
from ..reduction import Direction
from ..units import Units, added_curvature

#: The steps so far at each look at the residual.
STOPS = (0, 128, 384, 768, 1280)
#: A run that does not reach this share of the last residual is the last.
PROGRESS = 0.5
# The share of the data's strong convexity that the steps count on. More lowers the objective as
# fast, but the residual more slowly.
_CONVEXITY = 0.35
# Penalties beyond this multiple of the curvature mean flat regions too wide for local steps.
_WIDEST = 300
# Steps between two looks at the clock.
_RUN = 64


def suits(problem: Problem, units: Units) -> Tensor:
    """Per sample, whether the problem is the denoising of images, at a moderate weight."""
    found, smooth = problem.form, [problem.terms[j] for j in problem.smooth]
    plain = all(
        K.identity and f.hessian(K.range.nothing()).uniform for f, K in smooth if f.quadratic
    )
    denoising = found is not None and found.dims == 2 and plain
    return (
        added_curvature(problem, units, units.penalty).sum(1) < _WIDEST * units.curvature
    ) & denoising


def span(run: int) -> tuple[int, int]:
    """The numbers of a run's first and last step."""
    return STOPS[run - 1], STOPS[run]


def _lengths(first: int, last: int) -> list[tuple[float, float, float]]:
    tau, rows = 1.0, []
    for _ in range(last):
        momentum = 1 / math.sqrt(1 + 2 * _CONVEXITY * tau)
        rows.append((1 / (8 * tau), tau / (1 + tau), momentum))  # 8 bounds |D|^2.
        tau *= momentum
    return rows[first:]


def run(
    problem: Problem, start: Direction, first: int, last: int, context: Context
) -> tuple[Direction, int]:
    """The iterate after the steps numbered from ``first`` to ``last``, and how many were taken."""
    form, zeros = problem.form, problem.space.nothing()
    assert form is not None
    data, (variation, *bounds) = [problem.terms[j].f for j in problem.smooth], form.order
    curvature = add_all(f.hessian(zeros).mean() for f in data).expand(len(problem))
    target = add_all(f.gradient(zeros) for f in data) / spread(-curvature, zeros)
    x, ahead = start.x.clone(), start.x.clone()
    z = start.z[variation]
    assert z is not None
    z = z / spread(curvature, z)
    limits = torch.column_stack([form.limits[:, 0] / curvature, form.limits[:, 1:]])
    lengths, steps = x.new_tensor(_lengths(first, last)), 0
    compiler = None if denoise.serves(x) else context.compiler
    for part in lengths.split(1 if compiler else _RUN):
        arguments = x, ahead, z, target, limits, part, form.wraps, form.group, form.joint
        if compiler:
            compiler.run(denoise.definition, *arguments)
        else:
            denoise(*arguments)
        steps += len(part)
        if context.clock.expired():
            break
    found = {variation: z.mul_(spread(curvature, z))}
    for j in bounds:
        step = spread(curvature, x)
        v = step * target - problem.terms[variation].K.adjoint(z)
        found[j] = problem.terms[j].f.resolve_conjugate(v, step)[0]
    return Direction(x, tuple(map(found.get, range(len(problem.terms))))), steps
