import pytest
import torch

from tests.support import randn, relative
from torch_alpdsn.linalg import t_product, t_svd, t_transpose, tensor_nuclear_norm, tubal_rank

TUBES = pytest.mark.parametrize("n3", [1, 2, 3, 4, 7, 33, 34])


def circulant(x):
    return torch.cat([x.roll(k, 0).flatten(0, 1) for k in range(len(x))], 1)


@TUBES
def test_product_transpose_and_norm_match_block_circulants(n3):
    a, b = randn(1, n3, 4, 3), randn(1, n3, 3, 5, seed=1)
    assert relative(circulant(t_product(a, b)[0]), circulant(a[0]) @ circulant(b[0])) < 1e-12
    assert torch.equal(circulant(t_transpose(a)[0]), circulant(a[0]).T)
    assert (
        relative(tensor_nuclear_norm(a), torch.linalg.svdvals(circulant(a[0])).sum() / n3) < 1e-12
    )


@TUBES
def test_t_svd_and_rank(n3):
    x = t_product(randn(2, n3, 6, 2), randn(2, n3, 2, 5, seed=1))
    u, s, v = t_svd(x)
    assert relative(t_product(t_product(u, s), t_transpose(v)), x) < 1e-12
    assert torch.allclose(circulant(u[0]).T @ circulant(u[0]), torch.eye(5 * n3).to(x), atol=1e-12)
    assert tubal_rank(x).tolist() == [2, 2]
