"""Cheap solves of a sequence of systems whose solutions lie close to the span of earlier ones."""

from typing import NamedTuple

import torch
from torch import Tensor

from .batch import Apply, dot, spread


class _Direction(NamedTuple):
    """A vector, its product with the matrix, and the reciprocal of their inner product."""

    vector: Tensor
    image: Tensor
    softness: Tensor

    @staticmethod
    def of(vector: Tensor, image: Tensor) -> "_Direction":
        return _Direction(vector, image, dot(vector, image).reciprocal().nan_to_num(0, 0, 0).relu())

    def share(self, a: Tensor, b: Tensor) -> Tensor:
        return spread(dot(a, b) * self.softness, a)


class Recycler:
    """Conjugate-gradient steps that, with ``recycle``, are deflated by the last two solutions.

    Their products with the matrix are known, so this costs no further product. On CT it halves
    the products that a solve needs; a longer memory gains little and drifts in float32.
    """

    def __init__(self, recycle: bool) -> None:
        self.recycle = recycle
        self.kept: list[_Direction] = []

    def _keep(self, new: _Direction, older: list[_Direction]) -> None:
        self.kept = [new]
        for vector, image, _ in older[:1]:
            share = new.share(vector, new.image)
            rest = (
                torch.addcmul(a, share, b, value=-1)
                for a, b in ((vector, new.vector), (image, new.image))
            )
            self.kept.append(_Direction.of(*rest))

    def add_to_matrix(self, change: Apply) -> None:
        """Account for ``change`` being added to the matrix."""
        newest, *older = (_Direction.of(v, image + change(v)) for v, image, _ in self.kept)
        self._keep(newest, older)

    def solve(
        self, matrix: Apply, inverse: Apply, rhs: Tensor, steps: int
    ) -> tuple[Tensor, Tensor]:
        """``x`` near the solution after ``steps`` products, and ``rhs - matrix(x)``."""
        x, rest = torch.zeros_like(rhs), rhs
        last: list[_Direction] = []
        for step in range(-len(self.kept), steps):
            if step < 0:
                direction = self.kept[step]
            else:
                y = inverse(rest)
                for other in self.kept + last:
                    y = torch.addcmul(y, other.share(y, other.image), other.vector, value=-1)
                direction = _Direction.of(y, matrix(y))
                last = [direction]
            length = direction.share(rest, direction.vector)
            x.addcmul_(length, direction.vector)
            rest = torch.addcmul(rest, length, direction.image, value=-1)
        if self.recycle:
            self._keep(_Direction.of(x, rhs - rest), self.kept)
        return x, rest
