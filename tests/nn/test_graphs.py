"""Layers under torch.compile and torch.export."""

import gc
import subprocess
import sys

import pytest
import torch
from torch import nn

import torch_alpdsn as alp
from tests.operators.test_adjoints import OPERATORS
from tests.support import relative
from torch_alpdsn import operators as op
from torch_alpdsn.nn import graphs
from torch_alpdsn.operators.base import Builtin

B = torch.rand(3, 1, 8, 8, generator=torch.Generator().manual_seed(0))
SCAN = op.Radon(8, torch.arange(6) * 30.0)


def weight():
    return nn.Parameter(torch.tensor(0.05))


def blur():
    return op.Blur(nn.Parameter(op.gaussian_kernel(0.6).float()), "symmetric")


LAYERS = {
    "denoise": lambda: (alp.nn.Restoration(isotropic=True, max_time=60.0), B),
    "deblur": lambda: (alp.nn.Restoration(blur(), weight(), (0, float("inf"))), B),
    "ct": lambda: (
        alp.nn.Restoration(2 * SCAN, weight(), (0, None), op.Wavelet("db2", 1)),
        SCAN(B),
    ),
    "complete": lambda: (alp.nn.Completion(weight()), B),
    "unrolled": lambda: (alp.nn.Unrolled(SCAN, weight(), (0, 1), steps=2, smooth=True), SCAN(B)),
}


class Model(nn.Module):
    def __init__(self, layer):
        super().__init__()
        self.gain, self.layer = nn.Parameter(torch.tensor(0.9)), layer

    def forward(self, b):
        return self.layer(self.gain * b).sin()


def outcome(run, model, b):
    x = run(b)
    return [x, *torch.autograd.grad(x.square().sum(), list(model.parameters()))]


@pytest.mark.parametrize(
    ("name", "backend"), [*((name, "aot_eager") for name in LAYERS), ("deblur", "inductor")]
)
def test_one_graph_gives_the_same_values_and_gradients(name, backend):
    torch.compiler.reset()
    layer, b = LAYERS[name]()
    model = Model(layer)
    compiled = torch.compile(model, fullgraph=True, backend=backend)
    for data in (b, b[:2]):
        found = outcome(compiled, model, data)
        assert name == "unrolled" or len(layer.result.status) == len(data)
        for a, wanted in zip(found, outcome(model, model, data), strict=True):
            assert relative(a, wanted) < 1e-3
    compiled(b)
    gc.collect()
    assert not graphs._GRAPHS


def test_a_compiled_layer_follows_its_settings_and_starts_warm():
    torch.compiler.reset()
    layer = alp.nn.Restoration(blur(), 0.05, warm_start=True, tol=1e-3)
    compiled, ids = torch.compile(layer, fullgraph=True, backend="aot_eager"), torch.arange(3)
    compiled(B, ids=ids)
    compiled(B.flip(0), ids=ids.flip(0))
    assert layer.result.iterations.max() <= 1
    layer.options["tol"], layer.A.padding = 2e-5, "zeros"
    assert relative(compiled(B), alp.restore(B, layer.A, 0.05, tol=2e-5).x) < 1e-3
    assert layer.result.residual.max() <= 2e-5


def test_exported_programs_load_in_another_process(tmp_path):
    for k, (name, build) in enumerate(LAYERS.items()):
        layer, b = build()
        model, batch = Model(layer), {"b": {0: torch.export.Dim("batch")}}
        program = torch.export.export(model, (b,), dynamic_shapes=batch, strict=k == 1)
        torch.export.save(program, tmp_path / f"{name}.pt2")
        model(b[:2]).sum().backward()
        torch.save((b[:2], model(b[:2]), model.gain.grad), tmp_path / f"{name}.pt")
    script = f"""
import torch, torch_alpdsn
for name in {list(LAYERS)}:
    b, x, slope = torch.load(name + ".pt")
    model = torch.export.load(name + ".pt2").module()
    torch.testing.assert_close(model(b), x, rtol=1e-3, atol=1e-3)
    model(b).sum().backward()
    torch.testing.assert_close(model.gain.grad, slope, rtol=1e-2, atol=0)
"""
    subprocess.run([sys.executable, "-c", script], cwd=tmp_path, check=True)


@pytest.mark.parametrize(
    "layer",
    [
        alp.nn.Restoration(lambda x: 2 * x, 0.1),
        alp.nn.Restoration(weight=0.1, callback=lambda result: False),
        alp.nn.Unrolled(prox=nn.ReLU(), steps=1),
        lambda b: alp.restore(b, weight=0.1).x,
    ],
)
def test_what_cannot_be_traced_is_refused_or_breaks_the_graph(layer):
    torch.compiler.reset()
    model = Model(layer)
    with pytest.raises(NotImplementedError, match="cannot put this into one graph"):
        torch.export.export(model, (B,))
    with pytest.raises(Exception, match="cannot put this into one graph"):
        torch.compile(model, fullgraph=True, backend="eager")(B)
    assert relative(torch.compile(model, backend="eager")(B), model(B)) < 1e-6


def test_a_graph_keeps_every_setting_of_every_operator():
    operators = [A for A, _ in OPERATORS.values()] + [op.MaskedFourier(torch.ones(1))]
    parts = [part for A in operators for part in A.modules() if isinstance(part, Builtin)]
    names = {name for part in parts for name in vars(part)} - set(vars(nn.Module()))
    assert "row_offset" in names and names <= set(graphs.SETTINGS)
