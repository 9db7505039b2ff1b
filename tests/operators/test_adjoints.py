import copy
import pickle

import pytest
import scipy.sparse
import torch

import torch_alpdsn as alp
from tests.support import rand, randn, relative
from torch_alpdsn import operators as op
from torch_alpdsn.operators.blur import PADDINGS

IMAGE = (2, 3, 17, 19)
ANGLES = [0, 17.5, 45, 90, 133, 200]
BLUR = op.Blur(randn(4, 3))
OPERATORS = {
    "identity": (op.Identity(), IMAGE),
    "matrix": (op.Matrix(randn(5, 7)), (2, 7)),
    "matrices": (op.Matrix(randn(2, 5, 7)), (2, 7)),
    "sparse": (op.Matrix(randn(5, 7).relu().to_sparse()), (2, 7)),
    "scipy": (op.Matrix(scipy.sparse.random(5, 7, 0.4, random_state=0)), (1, 7)),
    "gradient": (op.Gradient(), IMAGE),
    "periodic gradient": (op.Gradient("circular"), IMAGE),
    "gradient of a row": (op.Gradient(), (1, 1, 1, 5)),
    "volume gradient": (op.Gradient(dims=3), (2, 1, 3, 4, 5)),
    **{f"blur {padding}": (op.Blur(randn(2, 1, 4, 5), padding), IMAGE) for padding in PADDINGS},
    "kernel beyond the image": (op.Blur(randn(9, 8)), (1, 1, 3, 2)),
    "radon": (op.Radon((16, 16), ANGLES), (2, 1, 16, 16)),
    "oblong radon": (op.Radon((12, 20), ANGLES, 15, 1.3), (1, 1, 12, 20)),
    "fan": (op.FanBeam((12, 20), ANGLES, 40, 20), (2, 1, 12, 20)),
    "radon in millimetres": (
        op.Radon(12, ANGLES, detector_spacing=0.3, pixel_size=0.2),
        (1, 1, 12, 12),
    ),
    "cone": (op.ConeBeam((5, 7, 6), ANGLES, 20, 9, row_offset=0.4), (2, 1, 5, 7, 6)),
    "spaced gradient": (op.Gradient(dims=3, spacing=(3, 1, 0.5)), (2, 1, 3, 4, 5)),
    "mask": (op.Mask(rand(17, 19) < 0.5), IMAGE),
    "sampling": (op.Sampling(rand(3, 17, 19) < 0.5), IMAGE),
    "t-product": (op.TProduct(randn(3, 4, 17)), IMAGE),
    "wavelet": (op.Wavelet("db3", 2), IMAGE),
    "algebra": (2 * op.Gradient() @ (BLUR - op.Identity() / 3) @ BLUR.T, IMAGE),
    "per-sample multiple": (torch.tensor([1.0, 3.0]) * BLUR, IMAGE),
    "stack": (op.Stack([BLUR, op.Identity()]), IMAGE),
    "uneven stack": (op.Stack([BLUR, op.Gradient()]), IMAGE),
    "custom": (op.Custom(lambda x: x[..., ::2, :].cumsum(-1)), IMAGE),
}
EVERY = pytest.mark.parametrize(("operator", "shape"), OPERATORS.values(), ids=OPERATORS)


@EVERY
def test_adjoint_is_exact_in_both_precisions(operator, shape):
    assert alp.check_adjoint(operator, randn(*shape)) < 1e-13
    assert alp.check_adjoint(operator, randn(*shape).float()) < 1e-5


@EVERY
def test_each_direction_is_the_others_backward_pass(operator, shape):
    x = randn(*shape).requires_grad_()
    y = randn(*operator(x).shape, seed=1).requires_grad_()
    assert relative(torch.autograd.grad(operator(x), x, y)[0], operator.adjoint(y)) < 1e-12
    assert relative(torch.autograd.grad(operator.adjoint(y), y, x)[0], operator(x)) < 1e-12


@EVERY
def test_the_solvers_form_agrees_with_the_module(operator, shape):
    from torch_alpdsn.linalg.batch import Space
    from torch_alpdsn.operators.custom import prepare

    x, last = randn(*shape), torch.tensor([shape[0] - 1], device=randn(1).device)
    K = prepare("A", operator, Space.of(x)).bind(Space.of(x[-1:]), last)
    assert relative(K.forward(x[-1:]), operator(x)[-1:]) < 1e-12
    assert relative(K.normal(x[-1:]), operator.adjoint(operator(x))[-1:]) < 1e-12


@pytest.mark.parametrize("name", [name for name in OPERATORS if name != "custom"])
def test_copies_pickles_and_follows_to(name):
    operator, shape = OPERATORS[name]
    x = randn(*shape)
    expected = operator(x)
    assert torch.equal(pickle.loads(pickle.dumps(operator))(x), expected)
    single = copy.deepcopy(operator).to(torch.float32)
    assert all(buffer.dtype != torch.float64 for buffer in single.buffers())
    assert relative(single(x.float()), expected) < 1e-5


@pytest.mark.parametrize("coils", [None, randn(3, 9, 8, dtype=torch.complex128)])
@pytest.mark.parametrize("centered", [True, False])
def test_fourier_adjoint(coils, centered):
    operator = op.MaskedFourier(rand(9, 8) < 0.5, coils, centered)
    assert alp.check_adjoint(operator, randn(2, 1, 9, 8, dtype=torch.complex128)) < 1e-13


def test_check_adjoint_catches_a_wrong_one():
    with pytest.raises(ValueError, match="dot test"):
        alp.check_adjoint(op.Custom(BLUR, BLUR), IMAGE)


def test_repeated_adjoints_keep_nothing():
    import gc

    def live_bytes():
        gc.collect()
        return sum(
            t.untyped_storage().nbytes()
            for t in gc.get_objects()
            if type(t) is torch.Tensor and t.layout == torch.strided
        )

    y, scan = randn(4, 1, 32, 32), op.Radon(32, torch.arange(32) * 5, 32)
    scan.adjoint(BLUR.adjoint(y))
    before = live_bytes()
    for _ in range(1000):
        scan.adjoint(BLUR.adjoint(y))
    assert live_bytes() <= before
