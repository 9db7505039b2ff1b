"""The terms that a sweep splits off from its linear step: their arguments and multipliers."""

import torch
from torch import Tensor

from ...kernels import bounded
from ...linalg.batch import spread
from ..form import Form
from ..point import Point
from ..problem import Problem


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


class Variation(Split):
    """Total variation and bounds. Each move waits for the next pull, to share its one pass."""

    def __init__(self, work: Problem, point: Point, less_multipliers: bool, form: Form) -> None:
        super().__init__(work, point, less_multipliers, False)
        self.form = form
        self.buffers = [part.get(j) for j in (*form.order, -1)[:2] for part in (self.u, self.z)]
        self.relaxation = self.form.limits.new_zeros(1)
        self.before: Tensor | None = None

    def tune(self, penalty: Tensor, taper: Tensor | None = None) -> None:
        self.taper = taper
        self.after = self.form.pair(penalty)

    def pull(self, base: Tensor) -> Tensor:
        before, relaxation = self.before, self.relaxation
        if before is None:
            before, relaxation, self.step = self.after, torch.zeros_like(relaxation), base
        self.before = None
        numbers = (
            before,
            self.after,
            self.form.limits,
            self.taper,
            relaxation,
            self.less_multipliers,
        )
        step, self.step = self.step, base  # The step's memory is free again.
        return bounded.sweep(step, base, *self.buffers, *numbers, *self.form[2:])

    def move(self, d: Tensor, relaxation: Tensor) -> None:
        self.step, self.relaxation, self.before = d, relaxation, self.after

    def settled(self) -> Split:
        if self.before is not None:
            self.pull(self.step)
        return self


def split(work: Problem, point: Point, less_multipliers: bool, compiled: bool) -> Split:
    """``compiled`` says that ``torch.compile`` will fuse the tensor code itself."""
    if not compiled and bounded.sweep.serves(work.space) and work.form:
        return Variation(work, point, less_multipliers, work.form)
    # Only sweeps below the data's precision may approximate, so the last ones are exact.
    rough = work.space.dtype != point.x.dtype and not compiled
    return Split(work, point, less_multipliers, rough)
