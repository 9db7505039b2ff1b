"""Sweeps with no linear solve, for operators that no fast transform diagonalises.

Every term gets a multiplier and a penalty, the quadratic ones too, and the sweep's system
``sum rho K'K`` is replaced by a larger one that the transform inverts. That is a primal-dual
hybrid gradient step in the transform's metric. With the data's full curvature, the transform would
overrate the system by orders of magnitude in the operator's null space, which is what slows Krylov
steps on few-view CT. With a moderate penalty it is close everywhere.
"""

from dataclasses import dataclass, replace
from typing import Any

import torch
from torch import Tensor

from ...linalg.batch import add_all, dot, norm, ratio
from ...linalg.compiling import Compiler
from ..point import Multipliers, Point
from ..preconditioners import Majorant
from ..preconditioners.system import uniform
from ..problem import Problem
from .sweeps import SHIFT, Sweeps
from .tuning import LINEARIZED, TWO_PASS, Rhythm, tuning_for

# Penalties that add this multiple of the data's curvature matter more to a sweep than the data do.
_HEAVY = 1.5
# Under faint penalties, the data's own falls only with their root, or its multiplier would crawl.
_LEAST_SHARE = 0.2
# Below this multiple they leave the data no penalty to speak of, so sweeps are not linearised.
_FAINT = 1e-7
# A majorant looser than this, as at the corners of a replicated edge, loses to Krylov steps.
_LOOSEST = 7.0
# A step that exceeds the majorant by the first factor raises it, with the second to spare.
_EXCESS, _HEADROOM = 1.02, 1.1


@dataclass
class Linearization:
    """Per sample: whether its sweeps are linearised, and what they carry between cycles."""

    used: Tensor
    #: See `Majorant`.
    ceiling: Tensor
    #: The quadratic terms' multipliers, which trail their gradients.
    trailing: Multipliers

    @staticmethod
    def at(
        work: Problem, point: Point, added: Tensor, curvature: Tensor, warm: bool
    ) -> "Linearization":
        """``added`` is what the penalties add to the data's ``curvature``."""
        heavy = (added > _HEAVY * curvature) & (curvature > 0)
        preconditioner = work.preconditioner
        majorant = preconditioner.majorant if not preconditioner.fitted or heavy.any() else None
        if majorant is None:
            never, count = heavy & False, len(work.terms)
            return Linearization(never, torch.ones_like(point.penalty), (None,) * count)
        ceiling = majorant.ceiling().to(point.penalty.dtype)
        # A cold start's misfit is far larger than the solution's, so zero is the better guess.
        trailing = tuple(
            p * (warm or j not in majorant.loose) if j in work.smooth else None
            for j, p in enumerate(point.p)
        )
        tight = (ceiling.amax(1) < _LOOSEST) & (not preconditioner.fitted)
        used = (heavy | tight) & (added > _FAINT * curvature)
        exact = majorant.taper is not None
        return Linearization(used | exact, ceiling, trailing)

    def caught_up(self, point: Point) -> "Linearization":
        """With the gradients at ``point`` as the multipliers."""
        pairs = zip(self.trailing, point.p, strict=True)
        return replace(self, trailing=tuple(None if y is None else p for y, p in pairs))


class LinearizedSweeper(Sweeps):
    #: The quadratic terms together get about this share of the stiffness of the other penalties.
    data_share = 0.35
    most_relaxation = 2.0

    def __init__(
        self,
        work: Problem,
        point: Point,
        majorant: Majorant,
        given: Linearization,
        center: Tensor,
        compiler: Compiler | None = None,
    ) -> None:
        super().__init__(work, point, False, compiler)
        self.majorant, self.given, self.ceiling = majorant, given, given.ceiling
        dtype = work.space.dtype
        self.gradients = {j: point.p[j].to(dtype, copy=True) for j in work.smooth}
        self.y = {j: y.to(dtype, copy=True) for j, y in enumerate(given.trailing) if y is not None}
        self.central = self._stiffness(center, True)

    def _stiffness(self, penalty: Tensor | int, nonsmooth: bool) -> Tensor:
        """What one kind of term adds to the majorant's mean."""
        chosen = self.work.is_nonsmooth == nonsmooth
        return (penalty * self.ceiling * self.majorant.means * chosen).sum(1, keepdim=True)

    def tune(self, penalty: Tensor, stiffness: Tensor) -> None:
        # The quadratic terms' penalty is a multiple of their Hessian, and follows the others
        # half-way. At 1 it is as good as an exact solve, so it never goes higher.
        others = self.central.sqrt() * self._stiffness(penalty, True).sqrt()
        data = (self.data_share * others / self._stiffness(1, False)).nan_to_num(1).clamp(max=1)
        data = torch.maximum(data, _LEAST_SHARE * data.sqrt())
        self.penalty, self.levels = penalty, torch.where(self.work.is_nonsmooth, penalty, data)
        self.rho = [
            uniform(level, K.range).diagonal
            for level, (_, K) in zip(self.levels.unbind(1), self.work.terms, strict=True)
        ]
        self.pace = {j: self.rho[j] / (1 + self.rho[j]) for j in self.gradients}
        self.symbol = self.majorant.symbol(
            self.levels * self.ceiling, SHIFT * stiffness, range(len(self.rho))
        )
        self.gain = self.symbol.reciprocal()
        self.split.tune(penalty)

    def _respond(self, force: Tensor, inner: Tensor, outer: Tensor) -> Tensor:
        """Move the nonsmooth terms under the quadratic ones' ``force``; give the step of ``x``."""
        d = self.majorant.basis.filter(self.split.pull(force), self.gain)
        self.split.move(d, inner)
        return d

    def advance(self, inner: Tensor, outer: Tensor) -> tuple[Tensor, list[Tensor]]:  # type: ignore[override]
        """``outer`` relaxes ``x`` and the quadratic terms. Gives the step, and their images."""
        terms, images = self.work.terms, []
        p = {j: self.y[j].lerp(gradient, self.pace[j]) for j, gradient in self.gradients.items()}
        forces = [terms[j].K.adjoint(p[j]) for j in p] or [self.work.space.zeros()]
        d = self._respond(add_all(forces), inner, outer)
        for j in p:
            images.append(terms[j].K.forward(d))
            pull = self.hessians[j](outer * images[-1])
            self.gradients[j].sub_(pull)
            self.y[j].lerp_(p[j], outer).addcmul_(self.rho[j], pull, value=-1)
        self.moved.addcmul_(outer, d, value=-1)
        return d, images

    def sweep(self, relaxation: float, measure: bool = False) -> Tensor:
        """With ``measure``, it raises the majorant for the next level if the step exceeds it."""
        d, images = self._run(relaxation, min(relaxation, self.most_relaxation))
        self.cost += 1
        if measure:
            self._test_ceiling(d, images)
        return self.nothing

    def _test_ceiling(self, d: Tensor, images: list[Tensor]) -> None:
        energy = self.nothing
        for j, image in zip(self.gradients, images, strict=True):
            energy = energy + self.levels[:, j] * dot(image, self.hessians[j](image))
        for j in self.work.nonsmooth:
            energy = energy + self.levels[:, j] * norm(self.work.terms[j].K.forward(d)) ** 2
        bound = dot(d, self.majorant.basis.filter(d, self.symbol))
        excess = ratio(energy, bound).nan_to_num(0, 0, 0)[:, None]
        self.ceiling = self.ceiling * torch.where(excess > _EXCESS, _HEADROOM * excess, 1)

    def linearization(self) -> Linearization:
        trailing = (
            None if y is None else self.y[j].to(y.dtype) for j, y in enumerate(self.given.trailing)
        )
        return replace(self.given, ceiling=self.ceiling, trailing=tuple(trailing))


class TwoPassSweeper(LinearizedSweeper):
    """For a costly operator: the nonsmooth terms move twice for each of its products.

    Between products, the quadratic terms' majorant about ``x`` stands in for them.
    """

    data_share = 0.55
    # Sweeps of two passes oscillate from about 1.8.
    most_relaxation = 1.6

    def __init__(self, work: Problem, *arguments: Any) -> None:
        super().__init__(work, *arguments)
        #: How far the passes have gone beyond ``x``.
        self.lead = work.space.zeros()

    def tune(self, penalty: Tensor, stiffness: Tensor) -> None:
        super().tune(penalty, stiffness)
        anchor = self.majorant.symbol(
            self.levels * self.ceiling, SHIFT * stiffness, self.work.smooth
        )
        self.gains = torch.stack([self.gain, anchor * self.gain])

    def _respond(self, force: Tensor, inner: Tensor, outer: Tensor) -> Tensor:
        for _ in range(2):
            both = torch.stack([self.split.pull(force), self.lead])
            pulled, held = self.majorant.basis.filter(both, self.gains)
            d = pulled - held
            self.split.move(d, inner)
            step = self.lead + d
            self.lead.addcmul_(inner, d)
        self.lead.addcmul_(outer, step, value=-1)
        return step


class TaperedSweeper(LinearizedSweeper):
    """For a reflecting blur. With each penalty halved at the edges, whole cosines solve the system
    exactly, and the data need a multiplier only there."""

    def __init__(self, work: Problem, *arguments: Any) -> None:
        super().__init__(work, *arguments)
        taper = self.taper = self.majorant.taper
        assert taper is not None
        self.rho = [taper] * len(work.terms)
        self.pace = dict.fromkeys(self.gradients, torch.where(taper == 1, 1, taper / (1 + taper)))

    def tune(self, penalty: Tensor, stiffness: Tensor) -> None:
        self.penalty, levels = penalty, torch.where(self.work.is_nonsmooth, penalty, 1)
        self.gain = self.majorant.symbol(
            levels, SHIFT * stiffness, range(len(self.rho))
        ).reciprocal_()
        self.split.tune(penalty, self.taper)

    def sweep(self, relaxation: float, measure: bool = False) -> Tensor:
        return super().sweep(relaxation)


def sweeper_for(work: Problem, narrowed: bool = False) -> tuple[type[LinearizedSweeper], Rhythm]:
    """After a cycle has stalled, only sweeps that provably converge may follow."""
    if work.preconditioner.tapers:
        return TaperedSweeper, tuning_for(work).rhythm
    if not narrowed and any(work.terms[j].K.costly for j in work.smooth):
        return TwoPassSweeper, TWO_PASS
    return LinearizedSweeper, LINEARIZED
