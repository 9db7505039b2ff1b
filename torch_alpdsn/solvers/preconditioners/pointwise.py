"""Diagonal scaling, with exact inversion of weights that act on whole blocks."""

from collections.abc import Sequence

import torch
from torch import Tensor

from ...linalg.batch import Space, add_all, spread
from ..point import Point
from ..problem import Problem, Term
from ..system import Reduction, System
from ..tuning import tuning_for
from .base import Inverse, Preconditioner

# Random probes for the column norms of an operator of unknown structure: good to about 40%.
_PROBES = 12


class Pointwise(Preconditioner):
    def __init__(self, terms: Sequence[Term], space: Space) -> None:
        super().__init__(terms, space)
        self._columns: dict[int, Tensor] = {}

    def columns(self, j: int) -> Tensor:
        """An estimate of ``diag(K'K)``."""
        K = self.terms[j].K
        if j not in self._columns:
            if K.isometry:
                estimate = self.space.reshaped(*[1] * (len(self.space.shape) - 1)).zeros() + 1
            else:
                squares = (K.adjoint(K.range.noise(seed)).square() for seed in range(_PROBES))
                estimate = add_all(squares) / _PROBES
            self._columns[j] = estimate
        return self._columns[j]

    def diagonal(self, system: System, skip: Sequence[int] = ()) -> Tensor:
        """An estimate of the system's diagonal, leaving out some terms."""
        out = system.diagonal
        for j in system.rest:
            K, weight = self.terms[j].K, system.weights[j]
            if j in skip:
                continue
            if K.diagonal:
                out = out + K.diagonal(weight.diagonal)
            else:
                out = out + spread(weight.mean(), out) * self.columns(j)
        return out

    def invert(self, system: System) -> Inverse:
        gain = self.diagonal(system).reciprocal()
        exact = all(self.terms[j].K.isometry and system.weights[j].uniform for j in system.rest)
        return Inverse(lambda r: gain * r, exact)

    def leaders(self, reduction: Reduction) -> list[int]:
        """Nonsmooth terms on disjoint parts of ``x``, each diagonal in a basis of its own."""
        found = [j for j in reduction.system.rest if j in reduction.jacobians]
        whole = [j for j in found if self.terms[j].K.isometry]
        return whole[:1] or [j for j in found if self.terms[j].K.block]

    def invert_newton(self, reduction: Reduction, problem: Problem, point: Point) -> Inverse:
        leaders = self.leaders(reduction)
        if not leaders:
            return self.invert(reduction.system)
        others = self.diagonal(reduction.system, leaders).expand(self.space.shape)
        # Entries that another term holds fixed are far stiffer than the rest: scale them apart.
        held = torch.zeros_like(others)
        for j in set(reduction.jacobians) - set(reduction.system.rest):
            diagonal = self.terms[j].K.diagonal
            assert diagonal is not None
            held = held + diagonal(reduction.system.weights[j].diagonal)
        soft = (others - held).clamp(min=0)
        typical, inverses = soft.flatten(1).mean(1), {}
        covered = torch.zeros_like(others)
        for j in leaders:
            K = self.terms[j].K
            mean = K.forward(soft).flatten(1).mean(1) if K.block else typical
            mean = torch.maximum(mean, reduction.damping.primal.to(mean.dtype))
            inverses[j] = reduction.of_jacobian(
                j,
                lambda d, r, sigma, mean=mean: 1 / (d * (sigma + d * r) + spread(mean, d)),  # type: ignore[misc]
            )
            covered = covered + (K.adjoint(torch.ones_like(K.range.zeros())) if K.block else 1)
        system, first = reduction.system, leaders[0]
        mild = len(reduction.jacobians) == 1 or tuning_for(problem).bound_stiffness is not None
        if mild and system.rest == [first] and self.terms[first].K.identity:
            excess = system.diagonal - spread(mean, others)
            return Inverse(inverses[first], False, lambda d: excess * d)
        level = spread(torch.maximum(typical, reduction.damping.primal.to(typical.dtype)), held)
        damp, outside = (level / (level + held)).sqrt(), (1 - covered) / others

        def apply(r: Tensor) -> Tensor:
            inner = damp * r
            parts = (
                self.terms[j].K.adjoint(m(self.terms[j].K.forward(inner)))
                for j, m in inverses.items()
            )
            return torch.addcmul(damp * add_all(parts), outside, r)

        return Inverse(apply, False)
