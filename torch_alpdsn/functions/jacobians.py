"""Clarke Jacobians of proximal maps. The solver needs only ``g(D)``, so each has that one method.

They are built from thunks: a first-order sweep drops the Jacobian and pays nothing for it.
"""

from abc import ABC, abstractmethod
from collections.abc import Callable
from functools import cache
from typing import NamedTuple

import torch
from torch import Tensor

from ..linalg.batch import Apply
from ..linalg.symmetric import Symmetric, from_matrix


class Jacobian(ABC):
    """A symmetric map ``D`` with eigenvalues in [0, 1]. ``D(v)`` applies it."""

    @abstractmethod
    def map(self, g: Apply, dtype: torch.dtype) -> Symmetric:
        """``g(D)``, acting in ``dtype``. ``g`` gets eigenvalues with the batch as dimension 0."""

    def __call__(self, v: Tensor) -> Tensor:
        return self.map(lambda d: d, v.dtype)(v)


class Complement(Jacobian):
    """``I - D``: the Jacobian of the conjugate's proximal map."""

    def __init__(self, inner: Jacobian) -> None:
        self.inner = inner

    def map(self, g: Apply, dtype: torch.dtype) -> Symmetric:
        return self.inner.map(lambda d: g(1 - d), dtype)


class Diagonal(Jacobian):
    """The Jacobian of an entrywise map."""

    def __init__(self, values: Callable[[], Tensor]) -> None:
        self.values = cache(values)

    def map(self, g: Apply, dtype: torch.dtype) -> Symmetric:
        return Symmetric(g(self.values().to(dtype)))


class Direction(NamedTuple):
    """A unit vector in each group, its eigenvalue, and the value of the diagonal along it."""

    unit: Tensor
    value: Tensor
    replaces: Tensor


class LowRank(Jacobian):
    """A diagonal, except along a few directions in each group. ``pool`` sums over a group."""

    def __init__(self, parts: Callable[[], tuple[Tensor, list[Direction]]], pool: Apply) -> None:
        self.parts, self.pool = cache(parts), pool

    def map(self, g: Apply, dtype: torch.dtype) -> Symmetric:
        values, directions = self.parts()
        base = g(values).to(dtype)
        changes = [(d.unit.to(dtype), (g(d.value) - g(d.replaces)).to(dtype)) for d in directions]
        diagonal = base
        for unit, change in changes:
            diagonal = torch.addcmul(diagonal, change, unit * unit)

        def action(v: Tensor) -> Tensor:
            out = base * v
            for unit, change in changes:
                out = torch.addcmul(out, unit, change * self.pool(unit * v))
            return out

        return Symmetric(diagonal.clamp(min=0), action)


class Eigenbasis(Jacobian):
    """``vectors @ diag(values) @ vectors'`` on flattened samples of the given shape."""

    def __init__(self, parts: Callable[[], tuple[Tensor, Tensor]], shape: tuple[int, ...]) -> None:
        self.parts, self.shape = cache(parts), shape

    def map(self, g: Apply, dtype: torch.dtype) -> Symmetric:
        values, vectors = self.parts()
        return from_matrix(((vectors * g(values)[:, None]) @ vectors.mT).to(dtype), self.shape)


def with_derivative(value: Tensor, jacobian: Jacobian, u: Tensor) -> Tensor:
    """``value``, with ``jacobian`` as its derivative in ``u``, in place of autograd's."""
    if not (u.requires_grad and torch.is_grad_enabled()):
        return value
    return value + jacobian(u - u.detach())
