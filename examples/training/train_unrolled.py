"""Train unrolled Newton and PD3O deblurring solvers that apply the operator equally often."""

import torch

import torch_alpdsn as alp
from examples.training.common import HELD_OUT, TRAIN, epochs, fit, noisy, patches, psnr, report

PRODUCTS, CG_STEPS = 12, 2
blur = alp.operators.Blur.gaussian(1.5)
train, test = patches(TRAIN, 8), patches(HELD_OUT, 6)
b_train, b_test = noisy(blur(train), 0.005), noisy(blur(test), 0.005)
for method, steps in (("newton", PRODUCTS // (CG_STEPS + 1)), ("pd3o", PRODUCTS)):
    model = alp.nn.Unrolled(
        blur, 0.001, (0, 1), isotropic=True, steps=steps, method=method, cg_steps=CG_STEPS
    )
    before = psnr(model(b_test), test)
    fit(model, torch.optim.Adam(model.parameters(), 0.05), b_train, train, epochs(100))
    report(f"{steps} {method} steps", before, psnr(model(b_test), test))
