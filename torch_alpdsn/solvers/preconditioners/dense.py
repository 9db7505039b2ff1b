"""Cholesky factorisation of the whole system, for small problems."""

import math
from collections.abc import Sequence

import torch
from torch import Tensor

from ...linalg.batch import Space
from ...linalg.symmetric import Symmetric
from ..problem import Term
from ..system import System
from .base import Inverse, Preconditioner

# A factorisation of this size takes about 0.1 s on two cores, the price of 500 Krylov steps.
_LARGEST_SIZE = 2500
# Entries of one operator's matrix over the whole batch: 1 GB in float64.
_LARGEST_ENTRIES = 2**27


class Dense(Preconditioner):
    def __init__(self, terms: Sequence[Term], space: Space) -> None:
        super().__init__(terms, space)
        self.size = math.prod(space.shape[1:])
        self._columns: dict[int, Tensor] = {}
        self._grams: dict[int, Tensor] = {}

    @staticmethod
    def fits(terms: Sequence[Term], space: Space) -> bool:
        size = math.prod(space.shape[1:])
        tallest = max(
            math.prod(shape) for shape in (space.shape, *(K.range.shape for _, K in terms))
        )
        return size <= _LARGEST_SIZE and size * tallest <= _LARGEST_ENTRIES

    def columns(self, j: int) -> Tensor:
        """``K`` applied to each unit vector: ``(n, 1 or B, *range)``."""
        if j not in self._columns:
            K, space = self.terms[j].K, self.space
            units = torch.eye(self.size, dtype=space.dtype, device=space.device)
            units = units.view(self.size, *space.shape[1:])
            if K.matrix is not None:
                self._columns[j] = K.matrix.permute(2, 0, 1)
            elif K.shared:
                self._columns[j] = K.forward(units)[:, None]
            else:
                self._columns[j] = torch.stack([K.forward(e.expand(space.shape)) for e in units])
        return self._columns[j]

    def _pull_back(self, j: int, images: Tensor) -> Tensor:
        """``K'`` applied to ``(n, b, *range)``, as ``(b, n, n)``."""
        K = self.terms[j].K
        if K.shared and K.matrix is None:
            return K.adjoint(images.flatten(0, 1)).reshape(self.size, -1, self.size).transpose(0, 1)
        return images.flatten(2).transpose(0, 1) @ self.columns(j).flatten(2).permute(1, 2, 0)

    def _block(self, j: int, weight: Symmetric) -> Tensor:
        """``K' W K``, with the diagonal of ``W`` if its action cannot take many vectors."""
        if weight.matrix is not None and self.terms[j].K.identity:
            return weight.matrix
        columns = self.columns(j)
        if weight.uniform:
            if j not in self._grams:
                self._grams[j] = self._pull_back(j, columns)
            return weight.diagonal.reshape(-1, 1, 1) * self._grams[j]
        if weight.pointwise or not weight.vectorizes:
            return self._pull_back(j, weight.diagonal * columns)
        columns = columns.expand(self.size, *self.terms[j].K.range.shape)
        return self._pull_back(j, torch.vmap(weight)(columns))

    def invert(self, system: System) -> Inverse:
        matrix = torch.diag_embed(system.diagonal.expand(self.space.shape).flatten(1))
        for j in system.rest:
            matrix += self._block(j, system.weights[j])
        # Rounding in the products can leave a semidefinite matrix slightly indefinite.
        diagonal = matrix.diagonal(0, 1, 2)
        diagonal *= 1 + 8 * math.sqrt(self.size) * torch.finfo(matrix.dtype).eps
        factor, failed = torch.linalg.cholesky_ex(matrix)
        factor = torch.where(failed[:, None, None] > 0, torch.diag_embed(diagonal.sqrt()), factor)

        def apply(r: Tensor) -> Tensor:
            half = torch.linalg.solve_triangular(factor, r.reshape(len(r), -1, 1), upper=False)
            return torch.linalg.solve_triangular(factor.mT, half, upper=True).reshape(r.shape)

        return Inverse(apply, all(system.weights[j].vectorizes for j in system.rest))
