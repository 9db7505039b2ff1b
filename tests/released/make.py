"""Writes what a release stores. Run it in a checkout of that release, with a folder to fill."""

import os
import pickle
import sys
from pathlib import Path

import numpy as np
import torch

import torch_alpdsn as alp
from torch_alpdsn import operators as op
from torch_alpdsn.cli.main import main

COMMANDS = {
    "denoise": ["picture.npy", "--weight", "9"],
    "deblur": ["picture.npy", "--kernel", "kernel.txt"],
    "ct": ["picture.npy", "--angles", "0:180", "--weight", "5"],
    "mri": ["kspace.npy"],
    "inpaint": ["picture.npy", "--mask", "mask.npy"],
}


def layers(scale=1.0):
    """Each layer, and its input. With another ``scale``, the same layers with other tensors."""
    torch.manual_seed(0)
    x, weight = torch.rand(2, 1, 8, 8).double(), torch.nn.Parameter(torch.tensor(0.05 * scale))
    blur, tight = op.Blur(scale * torch.rand(3, 3) / 4), {"tol": 1e-9}
    scans = (
        op.Radon(8, scale * torch.arange(0, 180, 20.0)),
        op.FanBeam(8, torch.arange(0, 360, 30.0), 20, 5),
    )
    fourier = op.MaskedFourier(torch.rand(8) < 0.9, torch.randn(2, 8, 8, dtype=torch.complex64))
    mixed = op.Stack([2 * blur, op.Mask(torch.rand(8)) @ blur.T + op.Identity()])
    found = {
        f"{type(A).__name__}": (
            alp.nn.Restoration(A, weight, (0, scale), isotropic=True, **tight),
            A(x),
        )
        for A in (blur, *scans, fourier, mixed)
    }
    return found | {
        "Wavelet": (alp.nn.Restoration(None, 0.1 * scale, None, op.Wavelet("db2", 2), **tight), x),
        "Completion": (
            alp.nn.Completion(weight, (0, 1), **tight),
            x.masked_fill(x < 0.2, torch.nan),
        ),
        "newton": (alp.nn.Unrolled(blur, weight, (0, 1), steps=2), x),
        "unrolled scan": (alp.nn.Unrolled(scans[0], weight, (0, 1), steps=2), scans[0](x)),
        "pd3o": (alp.nn.Unrolled(blur, weight, steps=3, method="pd3o"), x),
    }


def write_inputs():
    picture = (np.arange(144).reshape(12, 12) * 37 % 200).astype(np.uint8)
    for name, values in {
        "picture": picture,
        "kspace": np.fft.fft2(picture),
        "mask": picture > 30,
    }.items():
        np.save(name, values)
        os.utime(f"{name}.npy", ns=(0, 10**18))
    Path("kernel.txt").write_text("1 2 1\n2 4 2\n")


if __name__ == "__main__":
    os.chdir(sys.argv[1])
    stored = {
        name: {
            "b": b.detach(),
            "x": layer(b).detach(),
            "state": layer.state_dict(),
            "pickle": pickle.dumps(layer),
        }
        for name, (layer, b) in layers().items()
    }
    torch.save(stored, "layers.pt")
    write_inputs()
    lines = []
    for command, words in COMMANDS.items():
        main([command, *words, "-o", command, "--quiet"])
        lines.append(
            Path(command, "alpdsn-report.jsonl").read_text().replace(os.getcwd(), "FOLDER")
        )
    Path("reports.jsonl").write_text("".join(lines))
