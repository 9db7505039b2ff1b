"""Preconditioning on a pixel grid: by a fast transform, and by the flat regions of the image."""

from collections.abc import Sequence
from functools import cached_property

import torch
from torch import Tensor

from ...linalg import components
from ...linalg.bases import Basis, basis_for
from ...linalg.batch import Apply, Space, add_all, ratio, spread
from ...operators.base import Map, Spectrum
from ..point import Point
from ..problem import Problem, Term
from ..system import Reduction, System
from .base import Inverse
from .majorant import Majorant
from .pointwise import Pointwise

# Probes for the spectrum of an operator of unknown structure; one would do if it were diagonal.
_PROBES = 4
# Spectral values below this share of the mean count as equally small in a geometric mean.
_FAINTEST = 1e-6
# Smoothing of the coarse solve, in units of the Newton penalty. It stands for the stiffness that
# averaging over regions adds to frequencies which the data leave free.
_COARSE_SMOOTHING = 2.0


def _probed(K: Map, basis: Basis) -> Spectrum:
    """How much ``K'K`` amplifies each coefficient of noise."""
    probes = [basis.space.noise(seed) for seed in range(_PROBES)]
    before = add_all(basis.analyze(probe).abs().square() for probe in probes)
    after = add_all(basis.analyze(K.normal(probe)).abs().square() for probe in probes)
    return Spectrum(ratio(after, before).sqrt(), False)


class Regions:
    """Averaging over labelled regions, with zero on those that contain a held pixel."""

    def __init__(self, labels: Tensor, held: Tensor) -> None:
        self.labels = labels
        self.share = (self.sums(held) == 0) / self.sums(torch.ones_like(held)).clamp(min=1)

    def sums(self, x: Tensor) -> Tensor:
        return x.new_zeros(len(self.labels)).index_add(0, self.labels, x.flatten())

    def __call__(self, x: Tensor) -> Tensor:
        return (self.sums(x) * self.share).index_select(0, self.labels).view(x.shape)


class Grid(Pointwise):
    def __init__(self, terms: Sequence[Term], space: Space, tailor: bool = True) -> None:
        super().__init__(terms, space)
        self.tailor = tailor
        #: The total-variation term, if there is one.
        self.variation = next(
            (j for j, (f, K) in enumerate(terms) if K.differences and not f.smooth), None
        )

    @cached_property
    def _diagonalized(self) -> tuple[Basis, list[Spectrum]]:
        """The basis that suits the operators, and their spectra in it."""
        maps = [K for _, K in self.terms]
        grids = [K.grid for K in sorted(maps, key=lambda K: K.differences) if K.grid]
        dims = max((dims for _, dims in grids), default=2)
        # An open edge is closer to a mirrored one than to a periodic one.
        edges = [edge for edge, _ in grids if edge != "open" or not self.tailor] + ["symmetric"]
        edges = ["circular" if edges[0] == "open" else edges[0]]
        if any(not K.spectrum and not K.pointwise for K in maps):
            edges = list(dict.fromkeys([*edges, "circular", "symmetric", "reflect"]))
        own = next((K.basis for K in maps if K.basis), None)
        if own and self.tailor and dims == 2 and len(edges) == 1 and (tailored := own()):
            bases = [tailored]
        else:
            bases = [basis_for(edge, self.space, dims) for edge in edges]
        options = [(basis, [self._spectrum(K, basis) for K in maps]) for basis in bases]

        def leakage(option: tuple[Basis, list[Spectrum]]) -> float:
            """By Hadamard's inequality, least in the basis that diagonalises best."""
            unknown = (s.values for K, s in zip(maps, option[1], strict=True) if not K.spectrum)
            return sum(
                float((s + _FAINTEST * s.mean()).log().nan_to_num(0, 0, 0).mean()) for s in unknown
            )

        return min(options, key=leakage) if len(options) > 1 else options[0]

    def _spectrum(self, K: Map, basis: Basis) -> Spectrum:
        """Its values have as many dimensions as ``x``."""
        # A spectrum declared for complex images means nothing in another basis.
        if K.spectrum and (K.grid is None or K.grid[0] != "complex" or basis.edge == "complex"):
            values, exact = K.spectrum(basis)
            return Spectrum(values[(None,) * (len(self.space.shape) - values.ndim)], exact)
        return _probed(K, basis)

    def _filter(self, levels: Sequence[Tensor], shift: Tensor) -> Apply:
        """The inverse of ``shift + sum_j level_j K_j'K_j`` in the basis."""
        basis, spectra = self._diagonalized
        return basis.inverse(shift, zip(levels, (s.values for s in spectra), strict=True))

    def _inexact(self, system: System) -> list[int]:
        pairs = enumerate(zip(system.weights, self._diagonalized[1], strict=True))
        return [j for j, (weight, spectrum) in pairs if not (weight.uniform and spectrum.exact)]

    def invert(self, system: System) -> Inverse:
        apply = self._filter([w.mean() for w in system.weights], system.shift)
        return Inverse(apply, not self._inexact(system))

    def invert_sweep(self, system: System) -> Inverse:
        """Differences that stop at the edge of a periodic problem need no Krylov steps."""
        inverse, inexact = self.invert(system), self._inexact(system)
        if len(inexact) != 1 or not self._diagonalized[0].periodic:
            return inverse
        seam, weight = self.terms[inexact[0]].K.seam, system.weights[inexact[0]]
        if seam is None or not weight.uniform:
            return inverse
        level = spread(weight.diagonal, system.shift)
        return inverse._replace(surplus=lambda d: seam(d).mul_(level))

    @property
    def fitted(self) -> bool:
        return self._diagonalized[0].edge in ("tailored", "reflect")

    @cached_property
    def majorant(self) -> Majorant | None:
        basis, spectra = self._diagonalized
        functions = [f for f, _ in self.terms]
        if all(f.smooth for f in functions) or any(f.smooth and not f.quadratic for f in functions):
            return None
        if self.fitted:
            basis = basis_for("symmetric", self.space, len(basis.axes))
            spectra = [self._spectrum(K, basis) for _, K in self.terms]
        majorant = Majorant(self.terms, basis, spectra)
        return majorant if majorant.loose else None

    def _active(self, problem: Problem, point: Point, j: int) -> Tensor:
        """1 where term ``j`` holds its argument fixed, else 0."""
        fixed = point.jacobian(problem, j).map(lambda d: (d == 1).to(d.dtype), self.space.dtype)
        return fixed.diagonal.expand(self.terms[j].K.range.shape)

    def _held(self, problem: Problem, point: Point) -> Tensor:
        fixing = [j for j in problem.nonsmooth if self.terms[j].K.identity]
        if not fixing:
            return self.space.zeros()
        return add_all(self._active(problem, point, j) for j in fixing).floor().clamp(max=1)

    def _labels(self, problem: Problem, point: Point, j: int) -> Tensor:
        if point.labels is None:
            grid = self.terms[j].K.grid
            assert grid is not None
            edge, dims = grid
            links = self._active(problem, point, j) == 1
            for axis, part in zip(range(-dims, 0), links.unbind(-dims - 1), strict=True):
                if edge != "circular":
                    part.narrow(axis, -1, 1).zero_()
            point.labels = components.label(links, dims)
        return point.labels

    def invert_newton(self, reduction: Reduction, problem: Problem, point: Point) -> Inverse:
        """``P G P + (I - P) E^-1 (I - P)``: the transform between regions, the diagonal within."""
        system, j = reduction.system, self.variation
        if j is None:
            return super().invert_newton(reduction, problem, point)
        average = Regions(self._labels(problem, point, j), self._held(problem, point))
        levels = [weight.mean() for weight in system.weights]
        levels[j] = _COARSE_SMOOTHING * point.penalty[:, j]
        for k in problem.nonsmooth:
            if self.terms[k].K.identity:
                levels[k] = system.weights[k].diagonal.flatten(1).amin(1)
        coarse, fine = self._filter(levels, system.shift), self.diagonal(system).reciprocal()

        def apply(r: Tensor) -> Tensor:
            mean = average(r)
            detail = (r - mean) * fine
            return detail + average(coarse(mean) - detail)

        return Inverse(apply, False)

    def columns(self, j: int) -> Tensor:
        if self.terms[j].K.spectrum is None or self.terms[j].K.isometry:
            return super().columns(j)
        basis, spectra = self._diagonalized
        return spectra[j].values.mean(basis.axes, keepdim=True)

    def typical_gain(self, j: int) -> Tensor:
        values = self._diagonalized[1][j].values.flatten(1)
        return (values + _FAINTEST * values.mean(1, keepdim=True)).log().mean(1).exp()

    def polish(self, problem: Problem, point: Point) -> Tensor | None:
        """Make flat regions exactly flat, which removes the objective's first-order error."""
        if self.variation is None:
            return None
        labels, x = self._labels(problem, point, self.variation), point.x
        held = self._held(problem, point).to(x.dtype)

        def pooled(v: Tensor) -> Tensor:
            sums = v.new_zeros(len(labels)).index_add(0, labels, v.flatten())
            return sums.index_select(0, labels).view(v.shape)

        # A held pixel takes its proximal point and outweighs the rest of its region.
        target, eps = x, torch.finfo(x.dtype).eps
        for k in problem.nonsmooth:
            if self.terms[k].K.identity:
                target = torch.addcmul(target, held, point.slack(k))
        weight = held + eps
        # Sums are taken about one member of each region, so that rounding does not grow with it.
        pivot = x.new_zeros(len(labels)).scatter_reduce(
            0, labels, target.flatten(), "amax", include_self=False
        )
        pivot = pivot.index_select(0, labels).view(x.shape)
        return pivot + pooled(weight * (target - pivot)) / pooled(weight)
