"""Sweeps with no linear solve, for operators that no fast transform diagonalises.

Every term gets a multiplier and a penalty, the quadratic ones too, and the sweep's system
``sum rho K'K`` is replaced by a larger one that the transform inverts. That is a primal-dual
hybrid gradient step in the transform's metric. With the data's full curvature, the transform would
overrate the system by orders of magnitude in the operator's null space, which is what slows Krylov
steps on few-view CT. With a moderate penalty it is close everywhere.
"""

from dataclasses import dataclass, replace
from typing import NamedTuple

import torch
from torch import Tensor

from ..linalg.batch import add_all, dot, norm, ratio
from .point import Multipliers, Point
from .preconditioners import Majorant
from .problem import Problem
from .sweeps import SHIFT, Sweeps
from .system import uniform
from .tuning import LINEARIZED, TWO_PASS

# Penalties that add this multiple of the data's curvature matter more to a sweep than the data do.
_HEAVY = 1.5
# Below this multiple they leave the data no penalty to speak of, so sweeps are not linearised.
_FAINT = 1e-7
# A majorant looser than this, as at the corners of a replicated edge, loses to Krylov steps.
_LOOSEST = 7.0
# A step that exceeds the majorant by the first factor raises it, with the second to spare.
_EXCESS, _HEADROOM = 1.02, 1.1
# Sweeps of two passes oscillate from a relaxation of about 1.8.
_TWO_PASS_RELAXATION = 1.6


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


class Step(NamedTuple):
    """A step that ``x`` takes backwards, and its coefficients in the majorant's basis."""

    x: Tensor
    coefficients: Tensor


class LinearizedSweeper(Sweeps):
    #: The quadratic terms together get about this share of the stiffness of the other penalties.
    data_share = 0.35
    rhythm = LINEARIZED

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
        data = (self.data_share * others / self._stiffness(1, False)).nan_to_num(1).clamp(max=1)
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

    def _pass(self, force: Tensor, relaxation: float, pull: Tensor | None = None) -> Step:
        """Move the nonsmooth terms under ``force``, less a ``pull`` that is given in the basis."""
        terms, rho, basis = self.work.terms, self.rho, self.majorant.basis
        p = {
            j: dual(torch.addcmul(self.z[j], rho[j], self.u[j]), rho[j])
            for j, dual in self.duals.items()
        }
        total = basis.analyze(add_all([force, *(terms[j].K.adjoint(p[j]) for j in p)]))
        coefficients = (total if pull is None else total - pull) * self.gain
        d = basis.synthesize(coefficients)
        for j in p:
            image = terms[j].K.forward(d)
            self.u[j].sub_(image, alpha=relaxation)
            self.z[j].lerp_(p[j], relaxation).addcmul_(rho[j], image, value=-relaxation)
        return Step(d, coefficients)

    def _respond(self, force: Tensor, relaxation: float) -> tuple[Step, float]:
        """The step under the quadratic terms' ``force``, and the relaxation to take it with."""
        return self._pass(force, relaxation), relaxation

    def sweep(self, relaxation: float, measure: bool = False) -> Tensor:
        """With ``measure``, it raises the majorant for the next level if the step exceeds it."""
        terms, energy = self.work.terms, self.nothing
        p = {j: self.z[j].lerp(gradient, self.pace[j]) for j, gradient in self.gradients.items()}
        step, relaxation = self._respond(add_all(terms[j].K.adjoint(p[j]) for j in p), relaxation)
        for j in p:
            image = terms[j].K.forward(step.x)
            pull = self.hessians[j](image)
            self.gradients[j].sub_(pull, alpha=relaxation)
            self.z[j].lerp_(p[j], relaxation).addcmul_(self.rho[j], pull, value=-relaxation)
            if measure:
                energy = energy + self.levels[:, j] * dot(image, pull)
        self.moved.sub_(step.x, alpha=relaxation)
        self.cost += 1
        if measure:
            self._test_ceiling(step, energy)
        return self.nothing

    def _test_ceiling(self, step: Step, energy: Tensor) -> None:
        """``energy`` is the step's in the quadratic terms."""
        for j in self.duals:
            energy = energy + self.levels[:, j] * norm(self.work.terms[j].K.forward(step.x)) ** 2
        bound = dot(step.x, self.majorant.basis.synthesize(step.coefficients * self.symbol))
        excess = ratio(energy, bound).nan_to_num(0, 0, 0)[:, None]
        self.ceiling = self.ceiling * torch.where(excess > _EXCESS, _HEADROOM * excess, 1)

    def linearization(self) -> Linearization:
        trailing = (
            None if y is None else self.z[j].to(y.dtype) for j, y in enumerate(self.given.trailing)
        )
        return replace(self.given, ceiling=self.ceiling, trailing=tuple(trailing))


class TwoPassSweeper(LinearizedSweeper):
    """For a costly operator: the nonsmooth terms move twice for each of its products.

    Between products, the quadratic terms' majorant about ``x`` stands in for them.
    """

    data_share = 0.55
    rhythm = TWO_PASS
    #: How far the passes have gone beyond ``x``.
    lead: Step | None = None

    def tune(self, penalty: Tensor, stiffness: Tensor) -> None:
        super().tune(penalty, stiffness)
        levels = self.levels * self.ceiling
        self.anchor = self.majorant.symbol(levels, SHIFT * stiffness, self.work.smooth)

    def _respond(self, force: Tensor, relaxation: float) -> tuple[Step, float]:
        outer, lead = min(relaxation, _TWO_PASS_RELAXATION), self.lead
        first = self._pass(force, relaxation, lead and self.anchor * lead.coefficients)
        lead = _moved(lead, first, relaxation) if lead else Step(*(relaxation * v for v in first))
        second = self._pass(force, relaxation, self.anchor * lead.coefficients)
        step = _moved(lead, second, 1)
        self.lead = _moved(_moved(lead, second, relaxation), step, -outer)
        return step, outer


def _moved(origin: Step, step: Step, length: float) -> Step:
    return Step(*(torch.add(a, b, alpha=length) for a, b in zip(origin, step, strict=True)))


def sweeper_for(problem: Problem) -> type[LinearizedSweeper]:
    costly = any(problem.terms[j].K.costly for j in problem.smooth)
    return TwoPassSweeper if costly else LinearizedSweeper
