"""Train unrolled Newton and PD3O solvers for 20-view CT that apply the operator equally often."""

import torch

import torch_alpdsn as alp
from examples.training.common import HELD_OUT, TRAIN, epochs, fit, noisy, patches, psnr, report

PRODUCTS, CG_STEPS = 12, 2
scan = alp.operators.Radon(48, torch.arange(20) * 9.0)
train, test = patches(TRAIN, 8), patches(HELD_OUT, 6)
b_train, b_test = noisy(scan(train), 0.3), noisy(scan(test), 0.3)
newton = {"steps": PRODUCTS // (CG_STEPS + 1), "cg_steps": CG_STEPS}
for name, settings in {
    "Newton steps with softened kinks": newton | {"smooth": True},
    "plain Newton steps": newton,
    "PD3O steps": {"steps": PRODUCTS, "method": "pd3o"},
}.items():
    model = alp.nn.Unrolled(scan, 1.0, (0, 1), isotropic=True, **settings)
    before = psnr(model(b_test), test)
    fit(model, torch.optim.Adam(model.parameters(), 0.05), b_train, train, epochs(100))
    report(f"{settings['steps']} {name}", before, psnr(model(b_test), test))
