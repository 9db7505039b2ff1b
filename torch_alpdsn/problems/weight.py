"""Choosing the weight from the data: a walk downhill on an estimate of the error."""

import math
from collections.abc import Callable

import torch
from torch import Tensor

from ..functions import Function, SquaredError
from ..linalg.batch import Space, dot, finite, norm, ratio, spread, total
from ..operators.base import Builtin, Map
from ..solvers.alpdsn.glance import Glances
from ..solvers.method import Clock, Iterate
from ..solvers.problem import Problem
from .noise import noise_level

# Clean data count as having this much noise, relative to their size.
_LEAST_NOISE = 1e-4
# The search starts at this multiple of the noise that reaches a pixel, and walks by this factor.
_START, _STRIDE, _MOST_TRIALS = 0.3, 2.0, 12
# The divergence is a finite difference of this share of the noise level: large enough that rough
# solutions can measure it.
_PERTURBATION = 0.3
# The error in A x overlooks detail that A hides, so its best weight is too large by about this.
_HIDDEN_DETAIL = 1.5


def _walk(risk: Callable[[Tensor], Tensor], zero: Tensor, clock: Clock) -> Tensor:
    """Go downhill until the middle of three positions is lowest, then fit a parabola."""
    here, below = risk(zero), risk(zero - 1)
    down = below < here
    way, position = 1 - 2 * down.to(zero.dtype), -down.to(zero.dtype)
    behind, middle = torch.where(down, here, below), torch.where(down, below, here)
    ahead, walking = behind, torch.ones_like(down)
    for _ in range(_MOST_TRIALS):
        if clock.expired() or not walking.any():
            break
        ahead = torch.where(walking, risk(position + way * walking), ahead)
        walking = walking & (ahead < middle)
        behind, middle = torch.where(walking, middle, behind), torch.where(walking, ahead, middle)
        position = position + way * walking
    offset = ratio(behind - ahead, 2 * (behind + ahead - 2 * middle)).nan_to_num(0).clamp(-0.5, 0.5)
    return position + way * offset


class _Survey:
    """What the data say before any solve."""

    def __init__(self, data: Tensor, A: Map, domain: Space, pictorial: bool) -> None:
        response = A.forward(domain.jitter().contiguous())
        self.seen = (response != 0).to(data.dtype)
        self.count = total(self.seen)
        #: Whether the noise could be measured.
        self.measured = (self.count == data[0].numel()) & pictorial
        noise = noise_level(data) if pictorial else 0 * self.count
        if not self.measured.all():
            # The faintest measurements are mostly noise, which is close enough for a start.
            sizes = data.abs().masked_fill(self.seen == 0, torch.nan).flatten(1)
            faint = torch.stack([row.nanmedian() for row in sizes]).nan_to_num(0) / 4
            noise = torch.where(self.measured, noise, faint)
        size = norm(data * self.seen) / self.count.clamp(min=1).sqrt()
        self.noise = torch.maximum(noise, _LEAST_NOISE * size.masked_fill(size == 0, 1))
        self.start = _START * self.noise * norm(response) / math.sqrt(math.prod(domain.shape[1:]))


def choose_weight(
    terms: Callable[[Tensor], list[tuple[Function, Builtin]]],
    data: Tensor,
    domain: Space,
    pictorial: bool,
    clock: Clock,
) -> tuple[Tensor, Iterate]:
    """The weight with the least estimated error in ``A x``, and a nearby solution.

    ``terms(weight)`` gives the data's term, the prior, and any others. Where the data are
    ``pictorial``, the risk is Stein's unbiased estimate; elsewhere their noise cannot be measured
    directly, and it is generalised cross-validation. Both take the degrees of freedom from a
    second solution, for perturbed data.
    """
    operator = terms(domain.scalars(1))[0][1]
    A = operator.bind(domain)
    survey = _Survey(data, A, domain, pictorial)
    seen, count, noise, start = survey.seen, survey.count, survey.noise, survey.start
    start = torch.where(finite(start[:, None]), start, 0)
    step, probe = _PERTURBATION * noise, seen * Space.of(data).jitter().flip(-1).sign()
    perturbed = SquaredError(data + spread(step, data) * probe)
    pairs = [(SquaredError(data), operator), *terms(start)[1:]]
    glances, last = Glances(Problem(pairs, domain), 2, clock), [0 * start]

    def risk(position: Tensor) -> Tensor:
        prior = {1: terms(start * _STRIDE**position)[1][0]}
        growth, last[0] = _STRIDE ** (position - last[0]), position
        fit, moved = map(A.forward, glances.look([prior, prior | {0: perturbed}], growth))
        misfit, freedom = norm((fit - data) * seen) ** 2, dot(probe, moved - fit) / step
        validation = ratio(misfit, (count - freedom).clamp(min=0.02 * count) ** 2)
        return torch.where(survey.measured, misfit + 2 * noise**2 * freedom, validation)

    weight = (
        start * _STRIDE ** _walk(risk, 0 * start, clock) / (1 if A.isometry else _HIDDEN_DETAIL)
    )
    return weight.nan_to_num(0), glances.iterate()
