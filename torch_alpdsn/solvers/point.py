"""The residual map ``F`` of the augmented Lagrangian's saddle point, and its value at a point."""

from collections.abc import Callable
from dataclasses import dataclass, field
from typing import NamedTuple

import torch
from torch import Tensor

from ..functions.jacobians import Jacobian
from ..kernels import bounded
from ..kernels.registry import transformed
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
    masks: dict[int, Tensor] = field(init=False, default_factory=dict)
    labels: dict[int, Tensor] = field(init=False, default_factory=dict)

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


class Face:
    """The active set at a point."""

    def __init__(self, problem: Problem, point: Point) -> None:
        self.problem, self.point = problem, point
        self.x, self.labels = point.x, point.labels
        self.slack: Callable[[int], Tensor] = point.slack

    def active(self, j: int) -> Tensor:
        point = self.point
        if j in point.masks:
            return point.masks[j]
        return point.jacobian(self.problem, j).ones(point.x.dtype).expand(point.u[j].shape)


class _Part(NamedTuple):
    u: Tensor
    p: Tensor
    pull: Tensor
    active: Tensor | None


def _fused(problem: Problem, x: Tensor, z: Multipliers, penalty: Tensor) -> dict[int, _Part]:
    """Total variation and bounds in one pass, where there is a kernel and no autograd."""
    if torch.is_grad_enabled() or transformed() or not bounded.duals.serves(x) or not problem.form:
        return {}
    first, *box = (form := problem.form).order
    given, held = z[first], z[box[0]] if box else None
    assert given is not None
    u, p, flat = (x.new_empty(given.shape, dtype=t) for t in (x.dtype, x.dtype, torch.bool))
    pressure, fixed = (
        x.new_empty(x.shape, dtype=t) if box else None for t in (x.dtype, torch.bool)
    )
    numbers = form.pair(penalty), *form[1:]
    parts = {
        first: _Part(
            u, p, bounded.duals(x, given, held, u, p, pressure, flat, fixed, *numbers), flat
        )
    }
    return parts if pressure is None else parts | {box[0]: _Part(x, pressure, pressure, fixed)}


def evaluate(problem: Problem, x: Tensor, z: Multipliers, penalty: Tensor) -> Point:
    """``F`` at ``(x, z)``; a missing multiplier counts as zero. Autograd can differentiate it."""
    z = tuple(
        None if f.smooth else K.range.zeros() if given is None else given
        for (f, K), given in zip(problem.terms, z, strict=True)
    )
    parts, jacobians = _fused(problem, x, z, penalty), {}
    for j, ((f, K), multiplier) in enumerate(zip(problem.terms, z, strict=True)):
        if j in parts:
            continue
        image = K.forward(x)
        if multiplier is None:
            dual = f.gradient(image)
        else:
            sigma = spread(penalty[:, j], image)
            dual, jacobians[j] = f.resolve_conjugate(torch.addcmul(multiplier, sigma, image), sigma)
        parts[j] = _Part(image, dual, K.adjoint(dual), None)
    u, p, pulls, active = zip(*(parts[j] for j in range(len(z))), strict=True)
    sizes = torch.stack([norm(pull.detach()) for pull in pulls], 1)
    force = add_all(pulls)
    along = ratio(torch.stack([dot(force.detach(), pull.detach()) for pull in pulls], 1), sizes)
    point = Point(x, z, penalty, u, p, force, sizes, along)
    point.jacobians, point.masks = jacobians, {j: m for j, m in enumerate(active) if m is not None}
    return point
