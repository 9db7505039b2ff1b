"""The penalties for the next cycle, from how far the last one moved each term's variables."""

import torch
from torch import Tensor

from ...linalg.batch import ratio
from ..problem import Problem
from ..units import Units, added_curvature, bounded, limited
from .tuning import Rhythm

# The centre moves half-way to its target on a log scale, and by at most this factor.
_LARGEST_MOVE = 8.0
# Multipliers that are not unique keep travelling, and would drive the penalty up without end. So
# their travel counts for no more than the residual's imbalance, or this floor.
_LEAST_IMBALANCE = 0.1
# Bounds on varying Hessians fall by this each cycle, to follow the curvature down as well as up.
_BOUND_DECAY = 4.0


def rebalanced(
    problem: Problem,
    units: Units,
    rhythm: Rhythm,
    center: Tensor,
    travel: dict[int, Tensor],
    swing: Tensor,
    imbalance: Tensor,
    pulls: Tensor,
) -> Tensor:
    """The next centre, ``(B, terms)``.

    ``travel`` is each multiplier's over its argument's; a penalty of that size balances the two.
    ``swing`` and ``imbalance`` are those of `Sweeping`, and ``pulls`` those of a `Point`.
    """
    penalty = center.clone()
    for j in problem.curved:
        penalty[:, j] /= _BOUND_DECAY**swing
    for j in problem.nonsmooth:
        # Where nothing moves, a constraint may be too soft for its multiplier to register.
        still = torch.inf if problem.terms[j].f.indicator else 1
        wish = (rhythm.balance * travel[j] / center[:, j]).nan_to_num(still)
        wish = torch.minimum(wish, imbalance.clamp(min=_LEAST_IMBALANCE))
        penalty[:, j] *= wish.sqrt().clamp(1 / _LARGEST_MOVE, _LARGEST_MOVE) ** swing
    shaping = [j for j in problem.nonsmooth if not problem.terms[j].f.indicator]
    burden = pulls / (pulls * problem.is_nonsmooth).sum(1, keepdim=True)
    burden = burden.nan_to_num(0, 0, 0)
    for j in problem.nonsmooth:
        if problem.terms[j].f.indicator:
            added = added_curvature(problem, units, penalty)
            # With no curvature to limit it, one stiff term would make the constraint freeze x.
            top = added[:, shaping].amin(1) if len(shaping) > 1 else added.amax(1)
            top = torch.where(units.curvature > 0, limited(units.curvature, added.amax(1)), top)
            floor = rhythm.constraint_floor * ratio(top, units.gain[:, j])
            # Where the constraint does the holding, its few held entries travel little, but it
            # must stay as stiff as the data that press on them.
            floor = torch.maximum(floor, burden[:, j] * units.penalty[:, j])
            penalty[:, j] = penalty[:, j].clamp(min=floor)
    return bounded(units, penalty)
