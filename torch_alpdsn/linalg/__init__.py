"""Batched linear algebra: Krylov solvers and the t-product algebra."""

from .krylov import KrylovResult, cg, qmr
from .tubal import t_product, t_svd, t_transpose, tensor_nuclear_norm, tubal_rank

__all__ = [
    "KrylovResult",
    "cg",
    "qmr",
    "t_product",
    "t_svd",
    "t_transpose",
    "tensor_nuclear_norm",
    "tubal_rank",
]
