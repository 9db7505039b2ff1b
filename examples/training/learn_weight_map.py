"""Learn a small CNN that gives each pixel its own weight, starting from the best constant one."""

import torch
from torch import Tensor, nn

import torch_alpdsn as alp
from examples.training.common import HELD_OUT, TRAIN, epochs, fit, noisy, patches, psnr, report


class WeightMap(nn.Module):
    def __init__(self, start: float) -> None:
        super().__init__()
        self.start = start
        layers = [
            nn.Conv2d(a, b, 5, padding=2, padding_mode="reflect")
            for a, b in ((1, 12), (12, 12), (12, 1))
        ]
        for parameter in layers[-1].parameters():
            nn.init.zeros_(parameter)
        self.net = nn.Sequential(layers[0], nn.ReLU(), layers[1], nn.ReLU(), layers[2])

    def forward(self, b: Tensor) -> Tensor:
        detail = b - nn.functional.avg_pool2d(b, 7, 1, 3, count_include_pad=False)
        return self.start * self.net(10 * detail).clamp(-3, 3).exp()


torch.manual_seed(0)
train, test = patches(TRAIN, 6), patches(HELD_OUT, 8)
b_train, b_test = noisy(train, 0.1), noisy(test, 0.1)
best = max(
    (0.04, 0.05, 0.06, 0.07, 0.08), key=lambda w: psnr(alp.restore(b_train, weight=w).x, train)
)

layer = alp.nn.Restoration(weight=WeightMap(best), bounds=(0, 1), warm_start=True, tol=1e-3)
before = psnr(layer(b_test), test)
fit(layer, torch.optim.Adam(layer.parameters(), 0.003), b_train, train, epochs(120))
report(f"Best constant weight {best} -> weight map", before, psnr(layer(b_test), test))
