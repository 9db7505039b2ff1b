"""Learn the weight of total variation for deblurring, through the exact solution."""

import torch

import torch_alpdsn as alp
from examples.training.common import HELD_OUT, TRAIN, epochs, fit, noisy, patches, psnr, report

blur = alp.operators.Blur.gaussian(1.0)
train, test = patches(TRAIN, 2), patches(HELD_OUT, 4)
b_train, b_test = noisy(blur(train), 0.02), noisy(blur(test), 0.02)

layer = alp.nn.Restoration(
    blur, torch.nn.Parameter(torch.tensor(0.02)), (0, 1), warm_start=True, tol=1e-3
)
before = psnr(layer(b_test), test)
fit(
    layer, torch.optim.Adam(layer.parameters(), 0.002, betas=(0.5, 0.9)), b_train, train, epochs(25)
)
report(f"Weight 0.02 -> {layer.weight.item():.4f}", before, psnr(layer(b_test), test))
