"""Robust PCA in the paper's form: a low-rank block and a sparse block that add up to the data."""

import torch

import torch_alpdsn as alp
from torch_alpdsn import functions as fn
from torch_alpdsn import operators as op

torch.manual_seed(0)
truth = (torch.randn(1, 100, 5) @ torch.randn(1, 5, 120)).double()
b = truth + 10 * torch.randn(truth.shape) * (torch.rand(truth.shape) < 0.05)

result = alp.solve([(fn.NuclearNorm(1.0), op.Identity()), (fn.L1(120**-0.5), op.Identity())], b)
low_rank, _outliers = result.x
before, after = ((x - truth).norm() / truth.norm() for x in (b, low_rank))
print(f"relative error {before:.1e} -> {after:.1e}, {result.status[0]}")
