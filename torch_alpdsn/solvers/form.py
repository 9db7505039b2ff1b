"""Recognising total variation with bounds, whose entrywise work has kernels of its own."""

from collections.abc import Sequence
from typing import NamedTuple

import torch
from torch import Tensor

from ..functions import Box, Conjugate, Function, GroupL2Ball, LInfBall
from ..functions.parameters import like
from ..kernels import variation
from ..linalg.batch import Space
from ..operators.base import Map


class Form(NamedTuple):
    """Total variation and perhaps bounds, where they are all the terms that are not quadratic."""

    #: The terms' numbers, in that order.
    order: list[int]
    #: Per sample, the weight and the bounds.
    limits: Tensor
    # As kernels/variation.py takes them.
    dims: int
    wraps: bool
    group: int
    joint: bool

    def pair(self, table: Tensor) -> Tensor:
        """The two terms' columns of a table with one for each term."""
        return table[:, (self.order * 2)[:2]].to(self.limits.dtype)


def form_of(terms: Sequence[tuple[Function, Map]], space: Space) -> Form | None:
    """It exists with one weight, and at most one pair of bounds, for each sample."""
    order = sorted(
        (j for j, (f, _) in enumerate(terms) if not f.quadratic), key=lambda j: terms[j][1].identity
    )
    if not 0 < len(order) <= 2:
        return None
    (f, K), *others = (terms[j] for j in order)
    ball, box = f.inner, others[0][0] if others else Box()
    if not (isinstance(f, Conjugate) and K.stencil and all(L.identity for _, L in others)):
        return None
    groups: tuple[int, bool] | None
    if type(ball) is LInfBall:
        groups, radius = (1, False), ball.radius
    elif type(ball) is GroupL2Ball and ball.axes:
        groups, radius = variation.grouping(K.range.shape, K.stencil[0], ball.axes), ball.radius
    else:
        return None
    if groups is None or type(box) is not Box:
        return None
    zero, shapes = space.scalars(0), (K.range.shape, space.shape, space.shape)
    values = [
        like(value, zero.view(-1, *[1] * (len(shape) - 1))).flatten(1)
        for value, shape in zip((radius, box.lower, box.upper), shapes, strict=True)
    ]
    if any(value.shape[1] > 1 for value in values):
        return None
    return Form(order, torch.cat([v + zero[:, None] for v in values], 1), *K.stencil, *groups)
