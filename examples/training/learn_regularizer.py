"""Learn the filters of a convex regulariser for denoising, through the exact solution."""

import torch
from torch import Tensor
from torch.nn.functional import pad

import torch_alpdsn as alp
from examples.training.common import HELD_OUT, TRAIN, epochs, noisy, patches, psnr, report
from torch_alpdsn import functions as fn
from torch_alpdsn import operators as op

NOISE, SIDE, BATCH = 0.1, 5, 8
train, test = patches(TRAIN, 32, 32), patches(HELD_OUT, 6, 96)
b_train, b_test = noisy(train, NOISE), noisy(test, NOISE)

# The filters start as the cosine basis, without its constant.
waves = (torch.pi / SIDE * torch.arange(SIDE)[:, None] * (torch.arange(SIDE) + 0.5)).cos()
waves = waves / waves.norm(dim=1, keepdim=True)
filters = torch.nn.Parameter(torch.kron(waves, waves)[1:].view(-1, 1, SIDE, SIDE))
log_gains = torch.nn.Parameter(torch.zeros(len(filters), 1, 1, 1))


def denoise(b: Tensor) -> Tensor:
    bank = (filters - filters.mean((2, 3), keepdim=True)) * log_gains.exp()
    responses = op.Custom(lambda x: torch.conv2d(pad(x, [SIDE // 2] * 4, "reflect"), bank))
    prior = 3.0 * fn.Huber(0.002)
    return alp.minimize([fn.SquaredError(b), (prior, responses)], b, tol=1e-3).x


steps = epochs(100)
optimizer = torch.optim.Adam([{"params": [filters], "lr": 0.005}, {"params": [log_gains]}], 0.05)
schedule = torch.optim.lr_scheduler.CosineAnnealingLR(optimizer, steps)
generator = torch.Generator().manual_seed(0)
for _ in range(steps):
    chosen = torch.randperm(len(train), generator=generator)[:BATCH]
    optimizer.zero_grad()
    (denoise(b_train[chosen]) - train[chosen]).square().mean().backward()
    optimizer.step()
    schedule.step()

# Total variation gets its best weight and kind for the held-out photographs themselves.
with torch.no_grad():
    variation = max(
        psnr(alp.restore(b_test, None, NOISE * share, isotropic=isotropic, tol=1e-3).x, test)
        for share in (0.5, 0.6, 0.7, 0.8, 0.9, 1.0)
        for isotropic in (False, True)
    )
    report(
        "From the best total variation to learned filters", variation, psnr(denoise(b_test), test)
    )
