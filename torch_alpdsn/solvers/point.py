"""The residual map ``F`` of the augmented Lagrangian's saddle point, and its value at a point."""

from dataclasses import dataclass, field

import torch
from torch import Tensor

from ..functions.jacobians import Jacobian
from ..linalg.batch import add_all, dot, norm, ratio, spread
from .problem import Problem

#: One tensor for each term; ``None`` for a smooth one.
Multipliers = tuple[Tensor | None, ...]


@dataclass
class Point:
    """``(x, z)`` with all that ``F`` computes there, term by term.

    ``F_x = force`` and ``F_z = (z - p) / penalty``, where ``p`` is a smooth term's gradient or
    ``prox_{penalty f*}(z + penalty u)``, and ``u = K x``.
    """

    x: Tensor
    z: Multipliers
    penalty: Tensor  # (B, terms)
    u: tuple[Tensor, ...]
    p: tuple[Tensor, ...]
    force: Tensor
    #: ``(B, terms)``: the sizes of the ``K'p`` that sum to ``force``, and its part along each.
    pulls: Tensor
    unopposed: Tensor
    # Caches, which are lost when samples are picked or merged.
    jacobians: dict[int, Jacobian] = field(init=False, default_factory=dict)
    labels: Tensor | None = field(init=False, default=None)

    def multiplier(self, j: int) -> Tensor:
        z = self.z[j]
        return self.p[j] if z is None else z

    def sigma(self, j: int) -> Tensor:
        return spread(self.penalty[:, j], self.u[j])

    def slack(self, j: int) -> Tensor:
        """``F_z``: from ``K x`` to the proximal point, at which ``p`` is a subgradient."""
        return (self.multiplier(j) - self.p[j]) / self.sigma(j)

    def argument(self, j: int) -> Tensor:
        return torch.addcmul(self.multiplier(j), self.sigma(j), self.u[j])

    def jacobian(self, problem: Problem, j: int) -> Jacobian:
        if j not in self.jacobians:
            _, self.jacobians[j] = problem.terms[j].f.resolve_conjugate(
                self.argument(j), self.sigma(j)
            )
        return self.jacobians[j]


def evaluate(problem: Problem, x: Tensor, z: Multipliers, penalty: Tensor) -> Point:
    """``F`` at ``(x, z)``; a missing multiplier counts as zero. Autograd can differentiate it."""
    u, p, jacobians = [], [], {}
    kept: list[Tensor | None] = []
    for j, (f, K) in enumerate(problem.terms):
        u.append(K.forward(x))
        if f.smooth:
            kept.append(None)
            p.append(f.gradient(u[j]))
            continue
        given, sigma = z[j], spread(penalty[:, j], u[j])
        multiplier = torch.zeros_like(u[j]) if given is None else given
        dual, jacobians[j] = f.resolve_conjugate(torch.addcmul(multiplier, sigma, u[j]), sigma)
        kept.append(multiplier)
        p.append(dual)
    pulls = [K.adjoint(dual) for (_, K), dual in zip(problem.terms, p, strict=True)]
    sizes = torch.stack([norm(pull.detach()) for pull in pulls], 1)
    force = add_all(pulls)
    along = ratio(torch.stack([dot(force.detach(), pull.detach()) for pull in pulls], 1), sizes)
    point = Point(x, tuple(kept), penalty, tuple(u), tuple(p), force, sizes, along)
    point.jacobians = jacobians
    return point
