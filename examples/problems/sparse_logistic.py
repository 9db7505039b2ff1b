"""Sparse logistic regression with an intercept that is not penalised: two blocks of unknowns."""

import torch

import torch_alpdsn as alp
from torch_alpdsn import functions as fn
from torch_alpdsn import operators as op

torch.manual_seed(0)
features = torch.randn(600, 50, dtype=torch.float64)
labels = features[:, :3].sum(1) + 0.5 + 0.3 * torch.randn(600) > 0
train, test = slice(400), slice(400, None)

scores = op.Matrix(features[train]), op.Matrix(features.new_ones(400, 1))
terms = [(fn.Logistic(labels[train]), scores), (fn.L1(10.0), (op.Identity(), None))]
result = alp.minimize(terms, (features.new_zeros(1, 50), features.new_zeros(1, 1)))
slopes, intercept = (block[0] for block in result.x)
accuracy = ((features[test] @ slopes + intercept > 0) == labels[test]).double().mean()
print(
    f"features {(slopes.abs() > 1e-3).nonzero()[:, 0].tolist()}, held-out accuracy "
    f"{accuracy:.0%}, {result.status[0]}"
)
