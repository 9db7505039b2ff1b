"""The terms that a sweep splits off from its linear step: their arguments and multipliers."""

from typing import NamedTuple

import torch
from torch import Tensor

from ..functions import Box, Conjugate, GroupL2Ball, LInfBall
from ..functions.parameters import like
from ..kernels import variation
from ..linalg.batch import spread
from .point import Point
from .problem import Problem


class Split:
    """``u = K x`` and ``z`` of the nonsmooth and the curved terms, in the precision of ``work``.

    A sweep calls `pull` and then `move`. With ``less_multipliers``, a pull is ``K'(p - z)``.
    """

    def __init__(self, work: Problem, point: Point, less_multipliers: bool, rough: bool) -> None:
        """``rough`` allows proximal maps that trade accuracy for speed."""
        self.work, self.less_multipliers, dtype = work, less_multipliers, work.space.dtype
        self.terms = sorted(work.nonsmooth + work.curved)
        self.u = {j: point.u[j].to(dtype, copy=True) for j in self.terms}
        self.z = {j: point.multiplier(j).to(dtype, copy=True) for j in self.terms}
        self.trackers = {j: work.terms[j].f.tracker(True) for j in work.nonsmooth if rough}
        self.p: dict[int, Tensor] = {}

    def tune(self, penalty: Tensor, taper: Tensor | None = None) -> None:
        """``taper``, over the last two axes, multiplies every penalty."""
        self.rho = {j: spread(penalty[:, j], self.u[j]) for j in self.terms}
        if taper is not None:
            self.rho = {j: rho * taper for j, rho in self.rho.items()}

    def _dual(self, j: int) -> Tensor:
        f, rho = self.work.terms[j].f, self.rho[j]
        if f.smooth:
            return f.gradient(self.u[j])
        v = torch.addcmul(self.z[j], rho, self.u[j])
        return self.trackers[j](v, rho) if self.trackers else f.resolve_conjugate(v, rho)[0]

    def pull(self, base: Tensor) -> Tensor:
        """``base + sum K'p``, with ``p = prox_{rho f*}(z + rho u)`` or a curved term's gradient."""
        for j in self.terms:
            p = self.p[j] = self._dual(j)
            base = base + self.work.terms[j].K.adjoint(
                p - self.z[j] if self.less_multipliers else p
            )
        return base

    def move(self, d: Tensor, relaxation: Tensor) -> None:
        """Follow ``x`` by ``-d``, and take ``z`` to ``p - rho K d``, both relaxed."""
        for j in self.terms:
            image = self.work.terms[j].K.forward(d)
            share = spread(relaxation, image)
            self.u[j].addcmul_(share, image, value=-1)
            self.z[j].lerp_(self.p.pop(j), share).addcmul_(share * self.rho[j], image, value=-1)

    def settled(self) -> "Split":
        """Itself, with ``u`` and ``z`` up to date."""
        return self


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


class Variation(Split):
    """Total variation and bounds. Each move waits for the next pull, to share its one pass."""

    def __init__(self, work: Problem, point: Point, less_multipliers: bool, form: Form) -> None:
        super().__init__(work, point, less_multipliers, False)
        self.order, self.limits, *self.layout = form
        self.buffers = [part.get(j) for j in (*form.order, -1)[:2] for part in (self.u, self.z)]
        self.step, self.relaxation = work.space.zeros(), self.limits.new_zeros(1)
        self.before: Tensor | None = None

    def tune(self, penalty: Tensor, taper: Tensor | None = None) -> None:
        self.taper = taper
        self.after = penalty[:, (self.order * 2)[:2]].to(self.limits.dtype)

    def pull(self, base: Tensor) -> Tensor:
        before, relaxation = self.before, self.relaxation
        if before is None:
            before, relaxation = self.after, torch.zeros_like(relaxation)
        self.before = None
        numbers = before, self.after, self.limits, self.taper, relaxation, self.less_multipliers
        return variation.sweep(self.step, base, *self.buffers, *numbers, *self.layout)

    def move(self, d: Tensor, relaxation: Tensor) -> None:
        self.step, self.relaxation, self.before = d, relaxation, self.after

    def settled(self) -> Split:
        if self.before is not None:
            self.pull(self.step)
        return self


def variation_form(work: Problem) -> Form | None:
    """It exists with one weight, and at most one pair of bounds, for each sample."""
    order = sorted(work.nonsmooth, key=lambda j: work.terms[j].K.identity)
    if work.curved or not 0 < len(order) <= 2:
        return None
    (f, K), *others = (work.terms[j] for j in order)
    ball, box = f.inner, others[0].f if others else Box()
    if not (isinstance(f, Conjugate) and K.stencil and all(term.K.identity for term in others)):
        return None
    if type(ball) is LInfBall:
        groups, radius = (1, False), ball.radius
    elif type(ball) is GroupL2Ball and ball.axes:
        groups, radius = variation.grouping(K.range.shape, K.stencil[0], ball.axes), ball.radius
    else:
        return None
    if groups is None or type(box) is not Box:
        return None
    zero, shapes = work.space.scalars(0), (K.range.shape, work.space.shape, work.space.shape)
    values = [
        like(value, zero.view(-1, *[1] * (len(shape) - 1))).flatten(1)
        for value, shape in zip((radius, box.lower, box.upper), shapes, strict=True)
    ]
    if any(value.shape[1] > 1 for value in values):
        return None
    return Form(order, torch.cat([v + zero[:, None] for v in values], 1), *K.stencil, *groups)


def split(work: Problem, point: Point, less_multipliers: bool, compiled: bool) -> Split:
    """``compiled`` says that ``torch.compile`` will fuse the tensor code itself."""
    if not compiled and variation.sweep.serves(work.space) and (found := variation_form(work)):
        return Variation(work, point, less_multipliers, found)
    # Only sweeps below the data's precision may approximate, so the last ones are exact.
    rough = work.space.dtype != point.x.dtype and not compiled
    return Split(work, point, less_multipliers, rough)
