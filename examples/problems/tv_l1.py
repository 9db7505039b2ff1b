"""Removing salt-and-pepper noise with an L1 data term and total variation."""

import torch
from skimage import data

import torch_alpdsn as alp
from torch_alpdsn import functions as fn
from torch_alpdsn import operators as op

torch.manual_seed(0)
truth = torch.from_numpy(data.camera()[100:228, 200:328] / 255)[None, None]
b = torch.where(torch.rand(truth.shape) < 0.2, torch.rand(truth.shape).round(), truth)

result = alp.minimize([fn.L1().shift(b), (fn.GroupL2(0.6), op.Gradient())], b, tol=1e-4)
before, after = (-10 * (x - truth).square().mean().log10() for x in (b, result.x))
print(f"{before:.1f} dB -> {after:.1f} dB, {result.status[0]}")
