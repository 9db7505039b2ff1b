"""Multiplication by a matrix, and by a tensor in the t-product."""

import torch
from torch import Tensor

from ..linalg.batch import Space
from ..linalg.sparse import SparseMatrix
from ..linalg.tubal import from_slices, to_slices
from .base import Builtin, Map, Shape, fit


class Matrix(Builtin):
    """``x -> M x`` on ``(B, n)``. ``M`` is ``(m, n)``, dense or sparse, or dense ``(B, m, n)``."""

    matrix: Tensor
    takes_empty = True

    def __init__(self, matrix: Tensor) -> None:
        super().__init__()
        if (
            isinstance(matrix, Tensor)
            and matrix.layout not in (torch.strided, torch.sparse_coo)
            and not matrix.requires_grad
        ):
            matrix = matrix.to_sparse_coo()  # Compressed layouts cannot be deep-copied.
        self.hold("matrix", matrix)
        if self.matrix.ndim not in ((2, 3) if self.matrix.layout == torch.strided else (2,)):
            raise ValueError(
                f"matrix has shape {tuple(self.matrix.shape)}. Give (m, n), or dense (B, m, n)."
            )

    def input_shape(self, output_shape: Shape) -> Shape:
        return (output_shape[0], self.matrix.shape[-1])

    def by_sample(self, space: Space) -> dict[str, Tensor] | None:
        dense = self.matrix.layout == torch.strided
        return {"matrix": self.matrix[(None,) * (3 - self.matrix.ndim)]} if dense else None

    def bind(self, space: Space, samples: Tensor | None = None) -> Map:
        m, n = self.matrix.shape[-2:]
        if space.shape[1:] != (n,):
            raise ValueError(
                f"A matrix of {m} x {n} acts on (B, {n}), got {space.shape}. Flatten each sample."
            )
        matrix = fit("matrix", self.matrix, space, samples, self.matrix.ndim == 3).to(space.dtype)
        out = space.reshaped(m)
        if matrix.layout != torch.strided:
            return _sparse_map(SparseMatrix(matrix), out)
        stack = matrix if matrix.ndim == 3 else matrix[None]

        def times(rows: Tensor, right: Tensor) -> Tensor:
            return rows @ right[0] if len(right) == 1 else (rows[:, None] @ right)[:, 0]

        return Map(
            lambda x: times(x, stack.mT),
            lambda y: times(y, stack.conj()),
            out,
            diagonal=lambda w: times(w.expand(out.shape), stack.square()),
            shared=len(stack) == 1,
            matrix=stack,
        )


def _sparse_map(matrix: SparseMatrix, out: Space) -> Map:
    return Map(
        matrix.times,
        lambda y: matrix.times(y, adjoint=True),
        out,
        diagonal=lambda w: matrix.by_entries(w.expand(out.shape), matrix.values.square(), True),
        sparse=matrix,
    )


class TProduct(Builtin):
    """``x -> tensor * x`` in the t-product. ``tensor`` is ``(n3, m, n1)`` or ``(B, n3, m, n1)``."""

    tensor: Tensor

    def __init__(self, tensor: Tensor) -> None:
        super().__init__()
        self.hold("tensor", tensor)
        if self.tensor.ndim not in (3, 4):
            raise ValueError(
                f"tensor has shape {tuple(self.tensor.shape)}. Give (n3, m, n1) or (B, n3, m, n1)."
            )

    def input_shape(self, output_shape: Shape) -> Shape:
        self.require_dims(output_shape, 4, "(B, n3, m, n2)")
        return (*output_shape[:2], self.tensor.shape[-1], output_shape[-1])

    def by_sample(self, space: Space) -> dict[str, Tensor] | None:
        return {"tensor": self.tensor.reshape(-1, *self.tensor.shape[-3:])}

    def bind(self, space: Space, samples: Tensor | None = None) -> Map:
        n3, m, n1 = self.tensor.shape[-3:]
        if len(space.shape) != 4 or space.shape[1:3] != (n3, n1):
            raise ValueError(f"This t-product acts on (B, {n3}, {n1}, n2), got {space.shape}.")
        tensor = fit("tensor", self.tensor.reshape(-1, n3, m, n1), space, samples, True)
        slices = to_slices(tensor)

        def product(factors: list[Tensor], x: Tensor) -> Tensor:
            return from_slices([a @ b for a, b in zip(factors, to_slices(x), strict=True)], n3)

        return Map(
            lambda x: product(slices, x),
            lambda y: product([group.mH for group in slices], y),
            space.reshaped(n3, m, space.shape[-1]),
            shared=len(tensor) == 1,
        )
