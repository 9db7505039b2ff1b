"""Deblurring photon counts with a Poisson likelihood."""

import torch
from skimage import data

import torch_alpdsn as alp
from torch_alpdsn import functions as fn
from torch_alpdsn import operators as op

torch.manual_seed(0)
peak, blur = 100, op.Blur.gaussian(1.5)
truth = peak * torch.from_numpy(data.camera()[100:228, 200:328] / 255)[None, None]
counts = torch.poisson(blur(truth))

terms = [(fn.Poisson(counts), blur), (fn.GroupL2(0.03), op.Gradient()), fn.Box(0, None)]
result = alp.minimize(terms, counts, tol=1e-4)
before, after = (-10 * ((x - truth) / peak).square().mean().log10() for x in (counts, result.x))
print(f"{before:.1f} dB -> {after:.1f} dB, {result.status[0]}")
