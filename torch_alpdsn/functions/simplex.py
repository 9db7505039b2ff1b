"""The simplex, the 1-norm ball and the infinity-norm, which all project by one sort."""

import torch
from torch import Tensor

from ..linalg.batch import spread, total
from .base import Conjugate, ConvexSet, Resolved
from .jacobians import Direction, LowRank
from .parameters import Parameter, per_sample, scalars_like


def _level(u: Tensor, mass: Tensor) -> Tensor:
    """The ``t`` with ``sum max(u - t, 0) = mass``."""
    sums = u.flatten(1).sort(1, descending=True).values.cumsum(1)
    counts = torch.arange(1, sums.shape[1] + 1, dtype=u.dtype, device=u.device)
    return spread(((sums - mass.flatten(1)) / counts).amax(1), u)


def _jacobian(support: Tensor, normal: Tensor) -> LowRank:
    """The projector on to the entries in ``support``, orthogonal to ``normal`` (of 0 and +-1)."""

    def parts() -> tuple[Tensor, list[Direction]]:
        count = spread(total(normal.abs()), normal).clamp(min=1)
        direction = Direction(
            normal / count.sqrt(), torch.zeros_like(count), torch.ones_like(count)
        )
        return support.to(normal.dtype), [direction]

    return LowRank(parts, lambda v: spread(total(v), v))


class Simplex(ConvexSet):
    """The indicator of ``u >= 0`` and ``sum u = mass``, over all of a sample's entries."""

    scalars = ("mass",)

    def __init__(self, mass: Parameter = 1.0) -> None:
        self.mass = per_sample("mass", mass)

    def resolve(self, u: Tensor, step: Tensor) -> Resolved:
        level = _level(u, scalars_like(self.mass, u))
        y = torch.where(u >= level, u - level, 0 * u)
        return y, _jacobian(y > 0, y.detach().sign())

    def conjugate_value(self, p: Tensor) -> Tensor:
        return scalars_like(self.mass, p).flatten() * p.flatten(1).amax(1)


class L1Ball(ConvexSet):
    """The indicator of ``|u|_1 <= radius``."""

    scalars = ("radius",)

    def __init__(self, radius: Parameter = 1.0) -> None:
        self.radius = per_sample("radius", radius)

    def resolve(self, u: Tensor, step: Tensor) -> Resolved:
        level = _level(u.abs(), scalars_like(self.radius, u))
        y = torch.where(u.abs() >= level, u - u.sign() * level.relu(), 0 * u)
        return y, _jacobian((y != 0) | (level < 0), y.detach().sign() * (level >= 0))

    def conjugate_value(self, p: Tensor) -> Tensor:
        return scalars_like(self.radius, p).flatten() * p.abs().flatten(1).amax(1)

    def gauge(self, u: Tensor) -> Tensor:
        return total(u.abs()) / scalars_like(self.radius, u).flatten()


class LInf(Conjugate):
    """``weight * max |u_i|``."""

    def __init__(self, weight: Parameter = 1.0) -> None:
        super().__init__(L1Ball(per_sample("weight", weight)))
