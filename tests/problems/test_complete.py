import cvxpy as cp
import numpy as np
import pytest
import torch

import torch_alpdsn as alp
from examples.benchmarks import cases
from examples.benchmarks.reference import clarabel
from tests.support import DEVICE, array, rand, randn, relative
from torch_alpdsn.linalg import t_product, tubal_rank


def tensor(n3, n1, n2, seed=0, batch=1):
    x = t_product(randn(batch, n3, n1, 2, seed=seed), randn(batch, n3, 2, n2, seed=seed + 1))
    return x + 0.05 * randn(*x.shape, seed=seed + 2), rand(*x.shape, seed=seed) < 0.7


def correction(x):
    u, s, vh = np.linalg.svd(np.fft.fft(x, axis=0), full_matrices=False)
    t = s / s[:, :1]
    return np.fft.ifft((u * ((1 + 0.05**2) * t**2 / (t**2 + 0.05**2))[:, None]) @ vh, axis=0).real


@pytest.mark.parametrize("corrections", [0, 1])
@pytest.mark.parametrize(
    ("seed", "shape", "bound"),
    [(0, (1, 5, 6), None), (1, (2, 5, 4), 2.0), (2, (3, 4, 4), None), (3, (4, 3, 4), 3.0)],
)
def test_against_clarabel(seed, shape, bound, corrections):
    observed, seen = tensor(*shape, seed)
    bounds, n3 = bound and (-bound, bound), shape[0]
    result = alp.complete(observed, seen, 0.4, bounds, corrections, tol=1e-8)
    slope = corrections * correction(
        array(alp.complete(observed, seen, 0.4, bounds, 0, tol=1e-8).x)[0]
    )
    x = [cp.Variable(shape[1:]) for _ in range(n3)]
    objective = (
        0.4 * cp.normNuc(cp.bmat([[x[(i - j) % n3] for j in range(n3)] for i in range(n3)])) / n3
    )
    for k in range(n3):
        misfit = cp.multiply(array(seen)[0, k], x[k] - array(observed)[0, k])
        objective += cp.sum_squares(misfit) / 2 - 0.4 * cp.sum(cp.multiply(slope[k], x[k]))
    best = clarabel(objective, [cp.abs(part) <= bound for part in x] if bound else [], 1e-10)
    assert float(result.objective) == pytest.approx(best, rel=1e-7)
    assert result.pi_r < 1e-6
    assert float(result.objective) - best <= float(result.gap) + 1e-8 * best


@pytest.mark.parametrize("bounds", [None, (-3, 3)])
@pytest.mark.parametrize("method", ["sgs-admm", "admm", "pd3o", "alpdsn-paper"])
def test_other_methods_agree(method, bounds):
    observed, seen = tensor(3, 8, 9)
    results = [
        alp.complete(observed, seen, 0.5, bounds, 0, method=name, tol=1e-7)
        for name in (method, "alpdsn")
    ]
    assert relative(results[0].objective, results[1].objective) < 1e-6


def test_correction_lowers_the_error_in_few_steps():
    case = cases.synthetic(60, 70, 5, 3)
    plain, corrected = (
        alp.complete(case.observed.to(DEVICE), case.mask, corrections=k, tol=1e-8) for k in (0, 1)
    )
    assert (
        relative(corrected.x.cpu(), case.truth) < 0.5 * relative(plain.x.cpu(), case.truth) < 0.01
    )
    assert tubal_rank(corrected.x) == 3
    assert plain.iterations < 20 and plain.iterations < corrected.iterations
    assert [record.time for record in corrected.history] == sorted(
        record.time for record in corrected.history
    )


@pytest.mark.parametrize("bounds", [None, (40, 200)])
def test_a_photograph_takes_few_products(bounds):
    case = cases.photograph("astronaut", (64, 72))
    result = alp.complete(case.observed.to(DEVICE), case.mask, 10, bounds, 0, tol=1e-8)
    assert result.pi_r < 1e-4
    assert result.history[-1].work < 200


def test_unseen_values_are_ignored_and_nan_marks_them():
    observed, seen = tensor(3, 8, 9)
    seen = seen[:, :1]
    expected = alp.complete(observed, seen, 0.5).x
    holes = observed.masked_fill(~seen, torch.nan)
    for arguments in (
        (holes, seen[0, 0].int()),
        (holes, None),
        (observed.masked_fill(~seen, torch.inf), seen),
    ):
        assert torch.equal(alp.complete(*arguments, 0.5).x, expected)


def test_default_weight_follows_the_data():
    observed, seen = tensor(3, 12, 12)
    small, large = (alp.complete(scale * observed, seen) for scale in (1, 1024))
    assert relative(large.weight, 1024 * small.weight) < 1e-12
    assert relative(large.x, 1024 * small.x) < 1e-6


def test_empty_and_broken_samples_fail_alone():
    observed, seen = tensor(3, 8, 9, batch=3)
    seen[0], seen[1, 0, 0, 0], observed[1, 0, 0, 0] = False, True, torch.nan
    weight = torch.tensor(0.5, device=DEVICE, requires_grad=True)
    with pytest.warns(alp.ConvergenceWarning, match="No entry"):
        result = alp.complete(observed, seen, weight)
    assert result.status == ("nothing_observed", "nonfinite_input", "converged")
    assert relative(result.x[2:], alp.complete(observed[2:], seen[2:], 0.5).x) < 1e-9
    assert torch.autograd.grad(result.x.sum(), weight)[0].isfinite()


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"observed": randn(4, 5)}, "observed is"),
        ({"mask": rand(3, 3) < 0.5}, "mask of shape"),
        ({"mask": rand(8, 9)}, "0 and 1"),
        ({"weight": -1}, "weight"),
        ({"weight": rand(3)}, "weight of shape"),
        ({"corrections": -1}, "corrections"),
        ({"q": 0.5}, "q must"),
    ],
)
def test_bad_arguments_are_named(arguments, message):
    with pytest.raises(ValueError, match=message):
        alp.complete(**{"observed": tensor(3, 8, 9)[0], **arguments})
