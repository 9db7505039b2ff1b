"""Approximate inverses of the systems that sweeps and Newton steps solve."""

import math
from collections.abc import Sequence

from ...linalg.batch import Space
from .base import Factorized, Inverse, Preconditioner
from .dense import Dense
from .grid import Grid
from .majorant import Majorant
from .pointwise import Pointwise
from .sparse import Sparse
from .system import Term
from .wide import Wide

__all__ = [
    "Dense",
    "Factorized",
    "Grid",
    "Inverse",
    "Majorant",
    "Preconditioner",
    "choose",
    "factorization",
]

# Up to this many unknowns, factorising a system without structure beats iterating on it.
_FACTORIZED_SIZE = 1200


def choose(terms: Sequence[Term], space: Space) -> Preconditioner:
    """The preconditioner that suits the operators' structure."""
    if all(K.pointwise or K.isometry for _, K in terms):
        return Pointwise(terms, space)
    if any(K.grid for _, K in terms) or len(space.shape) >= 4:
        return Grid(terms, space)
    if math.prod(space.shape[1:]) <= _FACTORIZED_SIZE and Dense.fits(terms, space):
        return Dense(terms, space)
    return Pointwise(terms, space)


def factorization(terms: Sequence[Term], space: Space) -> Factorized | None:
    """The cheapest way to exact inverses, if there is any."""
    ways: list[Factorized] = [
        kind(terms, space) for kind in (Dense, Wide) if kind.fits(terms, space)
    ]
    if Sparse.fits(terms, space) and (sparse := Sparse(terms, space)).affordable:
        ways.append(sparse)
    return min(ways, key=lambda way: way.cost, default=None)
