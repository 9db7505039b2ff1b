"""Calibrate a blur kernel from a few sharp and blurred pairs, through the exact solution."""

import torch
from torch import Tensor

import torch_alpdsn as alp
from examples.training.common import HELD_OUT, TRAIN, epochs, fit, noisy, patches, psnr, report
from torch_alpdsn import operators as op

shake = op.Blur(torch.eye(5) / 5)
train, test = patches(TRAIN, 2), patches(HELD_OUT, 4)
b_train, b_test = noisy(shake(train), 0.01), noisy(shake(test), 0.01)
logits = op.gaussian_kernel(1.0, 5, dtype=torch.float32).log().requires_grad_()
layer = alp.nn.Restoration(weight=0.002, bounds=(0, 1), warm_start=True, tol=1e-3)


def deblur(b: Tensor) -> Tensor:
    return layer(b, op.Blur(logits.flatten().softmax(0).view(5, 5)))


before = psnr(deblur(b_test), test)
fit(deblur, torch.optim.Adam([logits], 0.4, betas=(0.7, 0.9)), b_train, train, epochs(30))
report("Gaussian guess -> calibrated kernel", before, psnr(deblur(b_test), test))
