"""Reading a problem's scale from its data: a first estimate, and penalties that suit it."""

from dataclasses import dataclass

import torch
from torch import Tensor

from ..linalg.batch import add_all, choose, dot, finite, norm, ratio, spread
from ..linalg.krylov import cg
from .problem import Problem
from .system import System, uniform

# The first estimate is a ridge solution: nonsmooth terms pull to their centres with this share
# of the data's curvature. Terms on x itself pull less, as they would only shrink it.
_RIDGE, _RIDGE_ON_X = 0.1, 1e-3
_RIDGE_STEPS = 3
# Penalties stay within these multiples of the curvature, where there is any.
_SOFTEST, _STIFFEST = 1e-9, {torch.float32: 1e3, torch.float64: 1e7}
# Beyond this multiple of the curvature, a stiffer damping would only hold back the free entries.
_DAMPING_LIMIT = 3.0
# A first penalty is this multiple of the data's typical stiffness, kept within these multiples
# of its term's slope over its argument.
_STIFF_SHARE, _SLOPE_RANGE = 2.0, (2.5, 25.0)
# A constraint's first penalty, as a share of the stiffness of the other terms.
_CONSTRAINT_SHARE = 0.1


@dataclass
class Units:
    """Per-sample scales. ``gain`` is the mean eigenvalue of each ``K'K``, ``(B, terms)``."""

    gain: Tensor
    #: The mean eigenvalue of the smooth terms' Hessian.
    curvature: Tensor
    #: Typical norms of ``x`` and of the forces ``K'p``.
    length: Tensor
    force: Tensor
    #: First penalties, ``(B, terms)``; for a smooth term, a guess at its Hessian's norm.
    penalty: Tensor

    def rounded_force(self, length: Tensor) -> Tensor:
        """The size of the largest products in the force, whose rounding limits it."""
        return self.force + self.curvature * length


def limited(units: Units, level: Tensor) -> Tensor:
    return torch.where(
        units.curvature > 0, level.clamp(max=_DAMPING_LIMIT * units.curvature), level
    )


def stiffness(problem: Problem, units: Units, penalty: Tensor) -> Tensor:
    """The curvature that the penalties add, which sets the scale of the primal damping."""
    added = (penalty * units.gain)[:, problem.nonsmooth].sum(1) / 4
    fallback = torch.where(units.curvature > 0, _RIDGE_ON_X * units.curvature, 1)
    return limited(units, torch.where(added > 0, added, fallback))


def bounded(units: Units, penalty: Tensor) -> Tensor:
    """Penalties kept in the range where the linear systems mean something."""
    scale = torch.where(units.curvature > 0, units.curvature, ratio(units.force, units.length))
    scale = torch.where(scale > 0, scale, 1)[:, None] / units.gain.masked_fill(units.gain == 0, 1)
    stiffest = torch.where(units.curvature > 0, _STIFFEST[penalty.dtype], 1 / _SOFTEST)[:, None]
    return penalty.clamp(_SOFTEST * scale, stiffest * scale)


def gains(problem: Problem) -> Tensor:
    noise = problem.space.noise()
    sizes = [norm(noise if K.isometry else K.forward(noise)) for _, K in problem.terms]
    return (torch.stack(sizes, 1) / norm(noise)[:, None]).square()


def estimate(problem: Problem, x0: Tensor | None) -> tuple[Units, Tensor, bool]:
    """The units, a starting point, and whether float32 has the range for this problem."""
    space, terms = problem.space, problem.terms
    start = space.zeros() if x0 is None else x0
    images = [K.range.zeros() if x0 is None else K.forward(x0) for _, K in terms]
    centers = [f.center(torch.zeros_like(u)) for (f, _), u in zip(terms, images, strict=True)]
    gradients = {j: terms[j].f.gradient(images[j]) for j in problem.smooth}
    gain = gains(problem)
    bends = torch.zeros_like(gain)
    for j in problem.smooth:
        bends[:, j] = terms[j].f.hessian(images[j]).mean()
    curvature = (bends * gain).sum(1)
    base = torch.where(curvature > 0, curvature, 1)
    ridge = ratio(_RIDGE * base[:, None].expand(gain.shape), gain)
    for j, (_, K) in enumerate(terms):
        if K.identity or K.block:
            ridge[:, j] *= _RIDGE_ON_X / _RIDGE

    def pull(j: int) -> Tensor:
        toward = (
            -gradients[j]
            if j in gradients
            else spread(ridge[:, j], images[j]) * (centers[j] - images[j])
        )
        return terms[j].K.adjoint(toward)

    rhs = add_all(pull(j) for j in range(len(terms)))
    sizes = torch.cat([gain, base[:, None], norm(rhs)[:, None], (norm(rhs) / base)[:, None]], 1)
    fits = bool(((sizes == 0) | ~(sizes.log10().abs() > 10)).all())
    work = problem.in_precision(not fits)
    weights = [
        f.hessian(images[j].to(work.space.dtype)) if f.smooth else uniform(ridge[:, j], K.range)
        for j, (f, K) in enumerate(work.terms)
    ]
    system = System(work.terms, weights, _RIDGE_ON_X * base, work.space)
    inverse, low = work.preconditioner.invert(system), rhs.to(work.space.dtype)
    step = (
        inverse.apply(low)
        if inverse.exact
        else cg(system, low, inverse.apply, max_iter=_RIDGE_STEPS).x
    )
    guess = start + step

    # Linear terms give a direction but no length; constraints then give the length.
    length = norm(guess)
    reach = torch.stack([norm(c) for c in centers], 1)
    given = ratio(reach, gain.sqrt()).amax(1)
    if problem.smooth:
        rough = torch.where(given > 0, given, guess[0].numel() ** 0.5)
        length = torch.where((curvature > 0) | (length == 0), length, rough)
        guess = choose(curvature > 0, guess, guess * spread(ratio(length, norm(guess)), guess))

    # A term with bounded slope gets its slope over its argument; constraints follow the rest.
    penalty, slopes = torch.zeros_like(gain), torch.zeros_like(gain)
    for j, (f, K) in enumerate(terms):
        if f.smooth:
            slopes[:, j] = norm(gradients[j]) * gain[:, j].sqrt()
        elif not f.indicator:
            size = torch.maximum(length * gain[:, j].sqrt(), reach[:, j])
            noise = K.range.noise()
            away = K.forward(guess) - centers[j] + spread(1e-3 * size / norm(noise), noise) * noise
            steep = torch.where(
                curvature > 0, _STIFFEST[torch.float32] * ratio(base, gain[:, j]), 1e6 / norm(away)
            )
            steep = spread(steep.nan_to_num(1, 1).clamp(min=torch.finfo(steep.dtype).tiny), away)
            slope = f.typical_slope(centers[j], away, steep)
            penalty[:, j] = ratio(dot(slope, away), dot(away, away)).clamp(min=0)
            slopes[:, j] = norm(slope) * gain[:, j].sqrt()
    force = slopes.amax(1)
    # Where the data are stiff at most frequencies, as in CT, the penalty must keep up with them.
    typical = torch.zeros_like(curvature)
    for j in problem.smooth:
        known = work.preconditioner.typical_gain(j)
        typical = typical + bends[:, j] * (gain[:, j] if known is None else known)
    penalty = ratio(_STIFF_SHARE * typical[:, None], gain).clamp(
        _SLOPE_RANGE[0] * penalty, _SLOPE_RANGE[1] * penalty
    )
    others = (penalty * gain).amax(1)
    level = torch.where(curvature > 0, _RIDGE * curvature, ratio(force, length) / _CONSTRAINT_SHARE)
    level = torch.where(others > 0, others, torch.where(level > 0, level, 1))
    for j, (f, K) in enumerate(terms):
        if f.indicator:
            # A constraint that the estimate violates has to hold against the data's stiffness.
            image = guess if K.identity else K.forward(guess)
            violation = (
                0 if f.factorizes else ratio(norm(image - f.prox(image)), norm(image)).clamp(max=1)
            )
            penalty[:, j] = ratio(
                torch.maximum(_CONSTRAINT_SHARE * level, violation * curvature), gain[:, j]
            )
    units = Units(gain, curvature, length, torch.where(force > 0, force, level * length), penalty)
    units.penalty = bounded(units, penalty + bends)
    untouched = (norm(start) == 0) & finite(guess) & (not problem.curved)
    return units, choose(untouched, guess, start), fits
