"""Sweeps with no linear solve, for operators that no fast transform diagonalises.

Every term gets a multiplier and a penalty, the quadratic ones too, and the sweep's system
``sum rho K'K`` is replaced by a larger one that the transform inverts. That is a primal-dual
hybrid gradient step in the transform's metric. With the data's full curvature, the transform would
overrate the system by orders of magnitude in the operator's null space, which is what slows Krylov
steps on few-view CT. With a moderate penalty it is close everywhere.
"""

from dataclasses import dataclass, replace

import torch
from torch import Tensor

from ..linalg.batch import add_all, dot, ratio
from .point import Multipliers, Point
from .preconditioners import Majorant
from .problem import Problem
from .sweeps import SHIFT, Sweeps
from .system import uniform

# The quadratic terms together get about this share of the stiffness of the other penalties.
_DATA_SHARE = 0.35
# Penalties that add this multiple of the data's curvature matter more to a sweep than the data do.
_HEAVY = 1.5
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
    #: The data's penalty is so large that the sweeps are nearly as good as exact ones.
    sound: Tensor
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
            return Linearization(never, never, torch.ones_like(point.penalty), (None,) * count)
        ceiling = majorant.ceiling().to(point.penalty.dtype)
        # A cold start's misfit is far larger than the solution's, so zero is the better guess.
        trailing = tuple(
            p * (warm or j not in majorant.loose) if j in work.smooth else None
            for j, p in enumerate(point.p)
        )
        tight = (ceiling.amax(1) < _LOOSEST) & (not preconditioner.fitted)
        used = (heavy | tight) & (added > _FAINT * curvature)
        return Linearization(used, heavy, ceiling, trailing)

    def after(self, retreat: Tensor) -> "Linearization":
        """A retreat loses the multipliers, and a small penalty would magnify their error."""
        return replace(self, used=self.used & (self.sound | ~retreat))

    def caught_up(self, point: Point) -> "Linearization":
        """With the gradients at ``point`` as the multipliers."""
        pairs = zip(self.trailing, point.p, strict=True)
        return replace(self, trailing=tuple(None if y is None else p for y, p in pairs))


class LinearizedSweeper(Sweeps):
    def __init__(
        self, work: Problem, point: Point, majorant: Majorant, given: Linearization, center: Tensor
    ) -> None:
        super().__init__(work, point)
        self.majorant, self.given, self.ceiling = majorant, given, given.ceiling
        dtype = work.space.dtype
        self.gradients = {j: point.p[j].to(dtype, copy=True) for j in work.smooth}
        self.z |= {j: y.to(dtype, copy=True) for j, y in enumerate(given.trailing) if y is not None}
        self.central = self._stiffness(center, True)

    def _stiffness(self, penalty: Tensor | int, nonsmooth: bool) -> Tensor:
        """What one kind of term adds to the majorant's mean."""
        chosen = self.work.is_nonsmooth == nonsmooth
        return (penalty * self.ceiling * self.majorant.means * chosen).sum(1, keepdim=True)

    def tune(self, penalty: Tensor, stiffness: Tensor) -> None:
        # The quadratic terms' penalty is a multiple of their Hessian, and follows the others
        # half-way. At 1 it is as good as an exact solve, so it never goes higher.
        others = self.central.sqrt() * self._stiffness(penalty, True).sqrt()
        data = (_DATA_SHARE * others / self._stiffness(1, False)).nan_to_num(1).clamp(max=1)
        self.penalty, self.levels = penalty, torch.where(self.work.is_nonsmooth, penalty, data)
        self.rho = [
            uniform(level, K.range).diagonal
            for level, (_, K) in zip(self.levels.unbind(1), self.work.terms, strict=True)
        ]
        self.pace = {j: self.rho[j] / (1 + self.rho[j]) for j in self.gradients}
        self.inverse = self.majorant.invert(self.levels * self.ceiling, SHIFT * stiffness)

    def sweep(self, relaxation: float, measure: bool = False) -> Tensor:
        """With ``measure``, it raises the majorant for the next level if the step exceeds it."""
        terms, rho = self.work.terms, self.rho
        p = [
            self.z[j].lerp(self.gradients[j], self.pace[j])
            if f.smooth
            else self.duals[j](torch.addcmul(self.z[j], rho[j], self.u[j]), rho[j])
            for j, (f, _) in enumerate(terms)
        ]
        r = add_all(K.adjoint(dual) for (_, K), dual in zip(terms, p, strict=True))
        d, energy = self.inverse(r), self.nothing
        for j, (f, K) in enumerate(terms):
            image = K.forward(d)
            pull = self.hessians[j](image) if f.smooth else image
            (self.gradients if f.smooth else self.u)[j].sub_(pull, alpha=relaxation)
            self.z[j].lerp_(p[j], relaxation).addcmul_(rho[j], pull, value=-relaxation)
            if measure:
                energy = energy + self.levels[:, j] * dot(image, pull)
        self.moved.sub_(d, alpha=relaxation)
        self.cost += 1
        if measure:
            excess = ratio(energy, dot(d, r)).nan_to_num(0, 0, 0)[:, None]
            self.ceiling = self.ceiling * torch.where(excess > _EXCESS, _HEADROOM * excess, 1)
        return self.nothing

    def linearization(self) -> Linearization:
        trailing = (
            None if y is None else self.z[j].to(y.dtype) for j, y in enumerate(self.given.trailing)
        )
        return replace(self.given, ceiling=self.ceiling, trailing=tuple(trailing))
