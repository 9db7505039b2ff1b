"""The adjoint of total variation, on the flat regions of the solution.

A small change leaves each region flat and each held pixel held. So there is one unknown for each
free region, and conjugate gradients solve for those.
"""

import torch
from torch import Tensor

from ...functions import Box
from ...linalg.batch import choose, dot, ratio, spread
from ...linalg.krylov import Limits, conjugate_gradients
from ..method import Clock
from ..point import Face, Point
from ..preconditioners import Grid
from ..preconditioners.grid import is_variation
from ..preconditioners.system import System
from ..problem import Problem
from ..reduction import Direction


def suits(problem: Problem) -> bool:
    """Multipliers within a region are not found, so no gradient may depend on them."""
    terms = [problem.terms[j] for j in problem.nonsmooth]
    priors = [(f, K) for f, K in terms if not (type(f) is Box and K.identity)]
    bounds = (t for f, K in terms if K.identity for _, t in f.tensors() if t.requires_grad)
    return (
        len(priors) == 1
        and is_variation(*priors[0])
        and len(terms) <= 2
        and (priors[0][0].separable or priors[0][0].grouped)
        and priors[0][0].homogeneous
        and not priors[0][1].forward(problem.space.zeros()).requires_grad
        and all(
            t.numel() == 1 or (t.ndim == len(problem.space.shape) and t.numel() == len(t))
            for t in bounds
        )
    )


def solve(
    problem: Problem,
    point: Point,
    g: Tensor,
    start: Tensor | None,
    tol: float,
    max_iter: int,
    clock: Clock,
) -> Direction | None:
    """``J^-1 (g, 0)``, or ``None`` if the steps do not get there."""
    grid, face = problem.preconditioner, Face(problem, point)
    assert isinstance(grid, Grid) and grid.variation is not None
    j, sigma = grid.variation, point.penalty[:, grid.variation]
    sharpest = torch.finfo(g.dtype).eps ** 0.5
    bend = point.jacobian(problem, j).map(
        lambda d: spread(sigma, d) * d * (d < 1) / (1 - d).clamp(min=sharpest), g.dtype
    )
    weights = {k: problem.terms[k].f.hessian(point.u[k]) for k in problem.smooth}
    if not problem.terms[j].f.separable:  # Off its kinks, a 1-norm has no curvature.
        weights[j] = bend
    terms = [problem.terms[k] for k in weights]
    system = System(terms, list(weights.values()), 0 * sigma, problem.space)
    regions, inverse = grid.invert_between_regions(face, weights, sigma)

    def matrix(v: Tensor) -> Tensor:
        return regions(system(v))

    rhs, v, share = regions(g), torch.zeros_like(g), torch.ones_like(sigma)
    if start is not None and start.any():
        # The multiple of the last step's solution that is nearest to this one.
        image = matrix(near := regions(start))
        length = spread(ratio(dot(near, rhs), dot(near, image)), g)
        rest = rhs - length * image
        left = ratio(dot(rest, inverse(rest)), dot(rhs, inverse(rhs))).sqrt()
        v, rhs, share = choose(left < 1, (length * near, rest, left), (v, rhs, share))
    limits = Limits(tol / share, max_iter, 1, expired=clock.expired)
    found = conjugate_gradients(matrix, rhs, inverse, limits)
    if not found.converged.all():
        return None
    v = v + found.x
    z = {j: bend(problem.terms[j].K.forward(v))}
    for k in (k for k in problem.nonsmooth if k != j):
        held = face.active(k).to(g.dtype)
        z[k] = held * ratio(regions.sums(g - system(v)), regions.sums(held))
    return Direction(v, tuple(map(z.get, range(len(problem.terms)))))
