"""One wide matrix and a diagonal: Woodbury's identity factorises only the matrix's height."""

from collections.abc import Sequence

from torch import Tensor

from ...linalg.batch import Space
from .base import Factorized, Inverse
from .dense import cholesky_solver
from .system import System, Term

_TALLEST, _ROUNDING = 2500, 1e-9


class Wide(Factorized):
    def __init__(self, terms: Sequence[Term], space: Space) -> None:
        super().__init__(terms, space)
        ((self.j, self.matrix),) = (
            (j, K.matrix) for j, (_, K) in enumerate(terms) if K.matrix is not None
        )
        rows, columns = self.matrix.shape[1:]
        self.cost = rows * (rows**2 + 30 * columns)
        #: The last softness whose Gram matrix was formed in full, and that matrix.
        self.known: tuple[Tensor, Tensor] | None = None

    @staticmethod
    def fits(terms: Sequence[Term], space: Space) -> bool:
        matrices = [K.matrix for _, K in terms if not K.identity]
        if len(matrices) != 1 or matrices[0] is None or not all(f.separable for f, _ in terms):
            return False
        return matrices[0].shape[1] <= min(_TALLEST, space.shape[1] // 2)

    def squares(self, j: int, weight: Tensor, by_rows: bool) -> Tensor:
        if j != self.j:
            return weight
        entries = self.matrix.square()
        return (weight[:, None] @ (entries.mT if by_rows else entries))[:, 0]

    def _gram(self, softness: Tensor) -> Tensor:
        """``M diag(softness) M'``. Most entries are held, and keep their proportions from step to
        step; so it is a multiple of a known one, plus the columns of the support."""
        if self.known is not None:
            reference, gram = self.known
            factor = (softness / reference).amin(1, keepdim=True)
            excess = softness - factor * reference
            support = (excess > _ROUNDING * softness).any(0).nonzero()[:, 0]
            if 2 * len(support) < softness.shape[1]:
                columns = self.matrix.index_select(2, support)
                return factor[..., None] * gram + (columns * excess[:, None, support]) @ columns.mT
        return (self.matrix * softness[:, None]) @ self.matrix.mT

    def invert(self, system: System) -> Inverse:
        K, softness = self.terms[self.j].K, system.diagonal.expand(self.space.shape).reciprocal()
        if self.known is None:
            # The shift has the proportions of the held entries' stiffness.
            reference = system.shift.expand(self.space.shape).reciprocal()
            self.known = reference, self._gram(reference)
        root = system.weights[self.j].diagonal.expand(K.range.shape).sqrt()
        small = root[:, :, None] * self._gram(softness) * root[:, None]
        small.diagonal(0, 1, 2).add_(1)
        solve = cholesky_solver(small)

        def apply(r: Tensor) -> Tensor:
            return softness * (r - K.adjoint(root * solve(root * K.forward(softness * r))))

        return Inverse(apply, True)
