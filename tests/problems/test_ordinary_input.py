"""Input that once gave a wrong answer in silence, or a raw error. One test for each kind."""

import pickle
import time

import deepinv
import numpy as np
import PIL.Image
import pytest
import scipy.ndimage
import scipy.signal
import scipy.sparse as sp
import torch
from torch.utils._python_dispatch import TorchDispatchMode

import torch_alpdsn as alp
from tests.functions.test_table import TABLE
from tests.support import array, blocks, rand, randn, relative, zeros
from torch_alpdsn import functions as fn
from torch_alpdsn import operators as op


@pytest.mark.filterwarnings("ignore::torch_alpdsn.ConvergenceWarning")
def test_a_tiny_violation_of_an_ill_conditioned_constraint_is_not_claimed():
    n = 10_000
    y = 10 - torch.linspace(0, 1, n).double() ** 2 + 0.1 * (-1) ** torch.arange(n)
    bends = op.Matrix(sp.diags([1.0, -2.0, 1.0], [0, 1, 2], (n - 2, n)))
    result = alp.minimize([fn.SquaredError(y), (fn.Box(0, None), bends)], 0 * y[None], max_iter=60)
    assert not result.converged or float(result.objective) == pytest.approx(77.79, abs=0.01)


def _slope(solve, change):
    b = blocks(2).cpu().float().requires_grad_()
    x = solve(b)
    change()
    return torch.autograd.grad((x - 0.3).square().sum(), b)[0]


@pytest.mark.parametrize("kind", ["deepinv", "closure", "built in", "weight"])
def test_a_change_before_backward_leaves_the_gradient_as_it_was(kind):
    kernel, weight = op.gaussian_kernel(0.6, 3, dtype=torch.float32)[None, None], torch.tensor(0.05)
    other, held = torch.ones_like(kernel) / 5, [op.Blur(kernel)]
    physics = deepinv.physics.Blur(kernel, padding="circular")
    A, change = {
        "deepinv": (physics, lambda: physics.update(filter=other)),
        "closure": (lambda x: held[0](x), lambda: held.insert(0, op.Blur(other))),
        "built in": (2 * held[0], lambda: held[0].kernel.copy_(other)),
        "weight": (None, lambda: weight.fill_(1)),
    }[kind]

    def solve(b):
        return alp.restore(b, A, weight).x

    expected = _slope(solve, lambda: None)
    assert relative(_slope(solve, change), expected) < 1e-2


def test_a_state_that_is_lost_before_backward_is_an_error():
    gain = torch.ones(12)
    with pytest.raises(RuntimeError, match="A changed between the solve and backward"):
        _slope(lambda b: alp.restore(b, lambda x: gain * x, 0.05).x, lambda: gain.mul_(2))
    own = fn.Smooth(lambda u: (gain * u**2).flatten(1).sum(1))
    with pytest.raises(RuntimeError, match=r"terms\[1\] changed"):
        _slope(lambda b: alp.minimize([fn.SquaredError(b), own], 0 * b).x, lambda: gain.mul_(2))


def test_inference_mode_changes_nothing():
    b = blocks()

    def solves():
        gain = 1 + rand(12)
        own = fn.Smooth(lambda u: (gain * (u - b) ** 2).flatten(1).sum(1))
        return torch.cat([alp.restore(b, lambda x: gain * x, 0.05).x, alp.minimize([own], 0 * b).x])

    expected = solves()
    with torch.inference_mode():
        assert relative(solves(), expected) < 1e-6


AT_ZERO = {
    "L1": fn.L1,
    "LInf": fn.LInf,
    "L2Norm": fn.L2Norm,
    "GroupL2": fn.GroupL2,
    "NuclearNorm": fn.NuclearNorm,
    "Huber": fn.Huber,
    "factor": lambda t: t * fn.L1(),
    "LInfBall": fn.LInfBall,
    "L1Ball": fn.L1Ball,
    "L2Ball": fn.L2Ball,
    "Simplex": fn.Simplex,
    "SpectralNormBall": fn.SpectralNormBall,
    "bounds that meet": lambda t: fn.Box(0.0, t),
}


@pytest.mark.parametrize("name", AT_ZERO)
def test_a_parameter_at_zero_has_its_one_sided_slope(name):
    b, zero = randn(1, 2, 3), zeros().requires_grad_()

    def loss(t):
        x = alp.minimize([fn.SquaredError(b), AT_ZERO[name](t)], 0 * b, tol=1e-10).x
        return (x * randn(1, 2, 3, seed=1)).sum()

    (slope,) = torch.autograd.grad(loss(zero), zero)
    assert float(slope) == pytest.approx(float(loss(zero + 1e-4) - loss(zero)) / 1e-4, rel=1e-2)


def test_the_slope_in_a_weight_of_zero():
    weight = torch.tensor(0.0, requires_grad=True)
    alp.restore(torch.tensor([[[[1.0, 0.0]]]]), weight=weight).x[0, 0, 0, 0].backward()
    assert float(weight.grad) == pytest.approx(-1, abs=1e-3)


@pytest.mark.parametrize("size", [(32, 32), (33, 33), (21, 45)])
def test_a_wavelets_padding_does_not_show(size):
    x = alp.restore(zeros(1, 1, *size) + 0.8, None, 0.1, transform=op.Wavelet()).x
    assert x.max() - x.min() < 1e-4 and 0.78 < x.mean() < 0.8


@pytest.mark.parametrize("kind", ["numpy", "nan"])
def test_hidden_entries_are_missing(kind):
    values = np.ones((1, 1, 6, 6))
    values[0, 0, 2, 3] = -9999 if kind == "numpy" else np.nan
    b = np.ma.masked_equal(values, -9999) if kind == "numpy" else torch.from_numpy(values)
    A = None if kind == "numpy" else op.Mask(~b.isnan())
    terms = [(fn.SquaredError(b), A), (fn.L1(0.1), op.Gradient())]
    for result in (
        alp.restore(b, A, 0.1),
        alp.restore(b, A),
        alp.complete(b, weight=1e-3),
        alp.minimize(terms, torch.zeros(values.shape).double()),
    ):
        assert (result.x - 1).abs().max() < 0.01
    with pytest.raises(ValueError, match="weight is a masked array"):
        alp.restore(torch.ones(1, 1, 6, 6), weight=np.ma.masked_less(np.arange(6.0), 1))


def test_shapes_with_two_readings():
    kernel, x = rand(3, 3, 3), randn(3, 1, 4, 5, 6)
    with pytest.warns(UserWarning, match="dims=3"):
        assert torch.equal(op.Blur(kernel)(x), op.Blur(kernel, dims=2)(x))
    expected = scipy.ndimage.convolve(array(x), array(kernel)[None, None], mode="mirror")
    np.testing.assert_allclose(array(op.Blur(kernel, dims=3)(x)), expected, atol=1e-12)
    signals = zeros(1, 2, 40) + torch.arange(2).to(x)[:, None]
    with pytest.warns(UserWarning, match=r"Gradient\(dims=1\)"):
        assert relative(alp.restore(signals, op.Identity(), 0.1).x, signals) > 0.1
    assert relative(alp.restore(signals, None, 0.1, None, op.Gradient(dims=1)).x, signals) < 1e-4
    with pytest.warns(UserWarning, match="channels are last"):
        alp.restore(zeros(1, 20, 20, 3), weight=0.1)


@pytest.mark.parametrize("dtype", [torch.float16, torch.bfloat16, torch.float32])
def test_a_cast_keeps_the_geometry(dtype):
    x, coils = randn(1, 1, 9, 9).float(), randn(2, 9, 9, dtype=torch.complex64)
    for A in (op.Radon(9, [0.3, 91.7, 170.9]), op.MaskedFourier(rand(9) < 0.6, coils)):
        expected = A(x)
        assert relative(alp.nn.Restoration(A).to(dtype).A(x), expected) < 1e-5


def test_no_tf32_in_a_users_operator():
    seen = set()

    def A(x):
        seen.add((torch.backends.cudnn.allow_tf32, torch.get_float32_matmul_precision()))
        return 2 * x

    torch.set_float32_matmul_precision("high")
    try:
        alp.restore(blocks().requires_grad_(), A, 0.1).x.sum().backward()
        assert seen == {(False, "highest")}
        assert torch.backends.cudnn.allow_tf32 and torch.get_float32_matmul_precision() == "high"
    finally:
        torch.set_float32_matmul_precision("highest")


def test_the_transform_leaves_labels_and_takes_deep_pictures():
    values, restore = (
        (4000 * array(blocks()[0, 0]) + 900).astype(np.uint16),
        alp.transforms.Restore(weight=300.0),
    )
    palette, classes = (
        PIL.Image.fromarray((values > 2000).astype(np.uint8)).convert("P"),
        torch.ones(5, 5).long(),
    )
    assert restore(palette) is palette and restore(classes) is classes
    picture = restore(PIL.Image.fromarray(values))
    expected = alp.restore(values[None, None], weight=300.0).x[0, 0].round()
    assert picture.mode == "I;16" and np.array_equal(picture, expected)


@pytest.mark.parametrize("data", ["Point", "Poisson"])
def test_images_with_no_smooth_term(data):
    x = blocks(1, 24, 26, noise=0) + 0.2
    A = op.Mask(rand(24, 26) < 0.6) if data == "Point" else op.Radon((24, 26), range(0, 180, 9))
    terms = [(getattr(fn, data)(A(x)), A), (fn.L1(0.01), op.Gradient()), fn.Box(0, None)]
    assert (alp.minimize(terms, 0 * x).x - x).abs().mean() < 0.02


def test_a_mask_with_more_axes():
    A, b = op.MaskedFourier(rand(3, 1, 6) < 0.7), randn(1, 1, 3, 6, 6, dtype=torch.complex128)
    found, expected = (alp.restore(A(b), K, 0.1) for K in (A, lambda x: A(x)))
    assert relative(found.objective, expected.objective) < 1e-5


@pytest.mark.parametrize("name", [name for name, row in TABLE.items() if row[0].indicator])
def test_a_set_accepts_its_own_projection(name):
    f, shape, _ = TABLE[name]
    for g in (f, f.shift(30.0)):
        assert not g(g.prox(500 * randn(50, *shape).float())).any()


def test_a_callback_can_read_the_gap():
    seen = []
    result = alp.restore(blocks(), weight=0.1, callback=seen.append)
    assert all(r.objective - result.objective <= r.gap < torch.inf for r in seen)
    assert torch.equal(pickle.loads(pickle.dumps(seen[0])).gap, seen[0].gap)


@pytest.mark.parametrize("name", TABLE)
def test_functions_take_an_empty_batch(name):
    f, shape, _ = TABLE[name]
    u = zeros(0, *shape)
    assert f(u).shape == (0,) and f.prox(u).shape == f.jacobian(u)(u).shape == u.shape


@pytest.mark.parametrize(
    "A",
    [
        op.Blur.gaussian(1.0),
        op.Radon(6, [0, 9]),
        op.Gradient(),
        op.Wavelet(),
        op.MaskedFourier(rand(6) < 2),
        2 * op.Mask(rand(6)),
    ],
)
def test_operators_take_an_empty_batch(A):
    one, none = A(zeros(1, 1, 6, 6)), A(zeros(0, 1, 6, 6).requires_grad_())
    assert none.shape == one[:0].shape and none.requires_grad
    assert A.adjoint(none).shape == alp.nn.Restoration(A)(none).shape == (0, 1, 6, 6)


def test_an_image_without_pixels_is_refused_and_a_term_without_entries_is_nothing():
    with pytest.raises(ValueError, match="at least one entry"):
        op.Blur.gaussian(1.0)(zeros(1, 1, 0, 4))
    b = randn(2, 4)
    for f in (fn.Box(0, 1), fn.LInf(), fn.SquaredError()):
        assert (
            relative(alp.minimize([fn.SquaredError(b), (f, op.Matrix(zeros(0, 4)))], 0 * b).x, b)
            < 1e-5
        )


def test_sparse_and_complex_parameters():
    Q, slope = sp.diags([-1.0, 2.5, -1.0], [-1, 0, 1], (700, 700)), randn(1, 700).cpu()
    x = alp.minimize([fn.Quadratic(Q, slope)], 0 * slope).x
    np.testing.assert_allclose(Q @ array(x)[0], -array(slope)[0], atol=1e-4)
    with pytest.raises(ValueError, match="negative eigenvalue"):
        fn.Quadratic(Q - sp.eye(700))
    kernel, image = randn(3, 2, dtype=torch.complex128), blocks()
    A = op.Blur(kernel, "circular")
    expected = scipy.signal.convolve2d(array(image)[0, 0], array(kernel), "full", "wrap")[1:-1, 1:]
    np.testing.assert_allclose(array(A(image))[0, 0], expected, atol=1e-12)
    assert relative(alp.restore(A(image), A, 1e-4).x, image + 0j) < 0.01


def test_deepinv_data_that_are_a_list():
    x = blocks(2, 12, 12, noise=0).float().cpu()
    physics = deepinv.physics.Inpainting((1, 12, 12), (rand(1, 12, 12) < 0.7).float().cpu())
    physics = physics.stack(deepinv.physics.Downsampling((1, 12, 12), "bilinear", 2))
    assert (alp.nn.Reconstructor(1e-3, (0, 1))(physics(x), physics) - x).abs().mean() < 0.01


@pytest.mark.filterwarnings("ignore::torch_alpdsn.ConvergenceWarning")
def test_the_time_limit_holds_between_any_two_products(monkeypatch):
    """Here each product takes one second of a clock that stands still otherwise."""
    now, blur = [0.0], op.Blur.gaussian(2.0)
    monkeypatch.setattr(time, "perf_counter", lambda: now[0])

    def slow(x):
        now[0] += 1
        return blur(x)

    for limit in (300, 800, 2000):
        start = now[0]
        A = op.Custom(slow, blur.adjoint)
        result = alp.restore(blur(blocks(1, 60, 60)), A, 1e-6, tol=1e-12, max_time=limit)
        assert result.status == ("max_time",) and now[0] - start < 1.1 * limit


def test_running_out_of_memory_in_a_users_operator_is_passed_on():
    def hungry(x):
        raise torch.OutOfMemoryError("CUDA out of memory")

    for A in (hungry, op.Custom(hungry, hungry)):
        with pytest.raises(torch.OutOfMemoryError):
            alp.restore(blocks(), A, 0.1)


def test_no_operation_that_deterministic_cuda_refuses(monkeypatch):
    from torch_alpdsn.kernels import native
    from torch_alpdsn.operators import projector

    class Refuse(TorchDispatchMode):
        def __torch_dispatch__(self, func, types, args=(), kwargs=None):
            assert not any(
                word in str(func) for word in ("median.dim", "grid_sampler", "histc", "aten.put")
            )
            return func(*args, **(kwargs or {}))

    monkeypatch.setattr(native, "library", None)
    monkeypatch.setattr(projector, "SPARSE_STEPS", 0)
    scan, mask = (
        op.Radon((10, 12), torch.nn.Parameter(torch.arange(0, 180, 20.0))),
        op.Mask(rand(12) < 0.8),
    )
    with Refuse():
        for A in (scan, mask):
            x = alp.restore(A(blocks().requires_grad_()), A, tol=1e-3).x
            (x.sum() if A is scan else A(x).sum()).backward()
    assert scan.angles.grad.isfinite().all()
