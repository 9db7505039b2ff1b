"""Penalties for each row of the operators, which make the scaling of a matrix immaterial."""

from typing import NamedTuple

import torch
from torch import Tensor

from ...linalg.batch import add_all, ratio, spread
from ..preconditioners import Factorized
from ..problem import Problem
from ..units import Units

_EQUILIBRATIONS, _EMPTY = 10, 1e-16


class Scales(NamedTuple):
    """At a reach of 1, each nonsmooth term's penalty and the stiffness of each entry of ``x``."""

    rows: dict[int, Tensor]
    columns: Tensor
    #: A reach to start from, ``(B, 2)``.
    first: Tensor


def _mean(a: Tensor) -> Tensor:
    return spread(a.flatten(1).mean(1), a)


def equilibrated(problem: Problem, factorized: Factorized, units: Units) -> Scales:
    """Penalties that give every row and column of the operators about the same weight.

    A term that is no sum over entries gets one penalty for all of its rows.
    """
    terms, one = problem.terms, problem.space.zeros() + 1
    columns, rows = one, {}
    for _ in range(_EQUILIBRATIONS):
        for j in problem.nonsmooth:
            size = factorized.squares(j, 1 / columns, True)
            # A row of rounding errors, such as a ray's that grazes a corner, counts as empty.
            mean = _mean(size)
            size = torch.where(size > _EMPTY * mean, size, mean) if terms[j].f.separable else mean
            rows[j] = 1 / size.masked_fill(size == 0, 1)
        # A term on x itself is balanced at any scale, and would only slow the others.
        pulls = [
            factorized.squares(j, rows[j].expand(terms[j].K.range.shape), False)
            for j in rows
            if not terms[j].K.identity
        ]
        total = add_all([0 * one, *pulls])
        columns = torch.where(total > 0, total, columns)
    # A start that reaches too little costs a round of one step, and one that reaches too far many.
    wishes = [ratio(units.force, units.length) / _mean(columns).flatten()]
    wishes += [units.penalty[:, j] / _mean(row).flatten() for j, row in rows.items()]
    size = spread(torch.stack(wishes).amin(0), one)
    stiffest = torch.stack([*wishes, units.curvature / _mean(columns).flatten()]).amax(0)
    first = torch.stack([size.flatten() / stiffest, torch.ones_like(stiffest)], 1)
    return Scales({j: spread(size, row) * row for j, row in rows.items()}, size * columns, first)
