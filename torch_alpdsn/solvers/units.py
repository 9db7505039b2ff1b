"""A problem's own scales, which make penalties and residuals independent of the data's units."""

from dataclasses import dataclass
from functools import partial

import torch
from torch import Tensor

from ..linalg.batch import norm, ratio
from ..operators.base import Map
from .problem import Problem

# Penalties stay within these multiples of the curvature, beyond which rounding takes over.
_SOFTEST, STIFFEST = 1e-9, {torch.float32: 1e3, torch.float64: 1e7}
# Damping is this share of the curvature that the penalties add: one penalty for total variation,
# whose gain is 4. With no penalties, it is the second share of the data's curvature.
_DAMPING_SHARE, _BARE_DAMPING = 0.25, 1e-3
# Beyond this multiple of the curvature, a stiffer damping would only hold back the free entries.
_DAMPING_LIMIT = 3.0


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


def limited(curvature: Tensor, level: Tensor) -> Tensor:
    """A stiffness, cut off at a few times the data's curvature."""
    return torch.where(curvature > 0, level.clamp(max=_DAMPING_LIMIT * curvature), level)


def added_curvature(problem: Problem, units: Units, penalty: Tensor) -> Tensor:
    """What each term's penalty adds to the mean eigenvalue of a sweep's system."""
    return penalty * units.gain * problem.is_nonsmooth


def stiffness(problem: Problem, units: Units, penalty: Tensor) -> Tensor:
    """The scale of the primal damping."""
    added = _DAMPING_SHARE * added_curvature(problem, units, penalty).sum(1)
    fallback = torch.where(units.curvature > 0, _BARE_DAMPING * units.curvature, 1)
    return limited(units.curvature, torch.where(added > 0, added, fallback))


def bounded(units: Units, penalty: Tensor) -> Tensor:
    """Penalties kept in the range where the linear systems mean something."""
    scale = torch.where(units.curvature > 0, units.curvature, ratio(units.force, units.length))
    scale = torch.where(scale > 0, scale, 1)[:, None] / units.gain.masked_fill(units.gain == 0, 1)
    stiffest = torch.where(units.curvature > 0, STIFFEST[penalty.dtype], 1 / _SOFTEST)[:, None]
    return penalty.clamp(_SOFTEST * scale, stiffest * scale)


def gains(problem: Problem) -> Tensor:
    """The mean eigenvalue of each ``K'K``, from one probe."""

    def gain(K: Map) -> Tensor:
        if K.isometry:
            return problem.space.scalars(1)[:1]
        space = problem.space.batched(1) if K.memory is not None else problem.space
        noise = space.jitter().contiguous()
        return (norm(K.forward(noise)) / norm(noise)).square()

    found = (K.recall("gain", partial(gain, K)) for _, K in problem.terms)
    return torch.stack([value.expand(len(problem)) for value in found], 1)
