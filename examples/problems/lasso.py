"""A whole lasso path as one batch: each sample has its own weight."""

import torch

import torch_alpdsn as alp
from torch_alpdsn import functions as fn
from torch_alpdsn import operators as op

torch.manual_seed(0)
M = torch.randn(80, 200, dtype=torch.float64)
truth = torch.randn(200, dtype=torch.float64) * (torch.arange(200) < 8)
b = M @ truth + 0.1 * torch.randn(80)
weights = torch.logspace(1.5, -0.5, 5)[:, None]

result = alp.minimize([(fn.SquaredError(b), op.Matrix(M)), fn.L1(weights)], M.new_zeros(5, 200))
for weight, x, status in zip(weights, result.x, result.status, strict=True):
    print(
        f"weight {weight.item():5.2f}: {x.count_nonzero():2} nonzero, error "
        f"{(x - truth).norm():.3f}, {status}"
    )
