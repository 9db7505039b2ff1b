"""Train unrolled Newton and PD3O solvers that apply the operator equally often."""

import torch

import torch_alpdsn as alp
from examples.training.common import HELD_OUT, TRAIN, epochs, fit, noisy, patches, psnr, report
from torch_alpdsn import operators as op

PRODUCTS, CG_STEPS = 12, 2
train, test = patches(TRAIN, 8), patches(HELD_OUT, 6)
for task, A, noise, weight in (
    ("Deblurring", op.Blur.gaussian(1.5), 0.005, 0.001),
    ("CT", op.Radon(48, torch.arange(20) * 9), 0.1, 0.1),
):
    b_train, b_test = noisy(A(train), noise), noisy(A(test), noise)
    for method, steps in (("newton", PRODUCTS // (CG_STEPS + 1)), ("pd3o", PRODUCTS)):
        model = alp.nn.Unrolled(
            A, weight, (0, 1), isotropic=True, steps=steps, method=method, cg_steps=CG_STEPS
        )
        before = psnr(model(b_test), test)
        fit(model, torch.optim.Adam(model.parameters(), 0.05), b_train, train, epochs(100))
        report(f"{task}, {steps} {method} steps", before, psnr(model(b_test), test))
