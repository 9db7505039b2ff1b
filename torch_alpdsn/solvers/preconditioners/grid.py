"""Preconditioning on a pixel grid: by a fast transform, and by the flat regions of the image."""

from collections.abc import Mapping, Sequence
from functools import cached_property, partial, reduce

import torch
from torch import Tensor

from ...functions.base import Function
from ...kernels.regions import label, region_means, region_sums
from ...kernels.variation import MOST_DIMS
from ...linalg.bases import Basis, basis_for
from ...linalg.batch import Apply, Space, add_all, ratio, spread
from ...linalg.symmetric import Symmetric
from ...operators.base import Map, Spectrum
from .base import Face, Inverse, Reduction
from .majorant import Majorant
from .pointwise import Pointwise
from .system import System, Term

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


def is_variation(f: Function, K: Map) -> bool:
    return K.differences and not f.smooth and K.grid is not None and K.grid[1] <= MOST_DIMS


class Regions:
    """Averaging over labelled regions, with zero on those that contain a held pixel."""

    def __init__(self, labels: Tensor, held: Tensor, dims: int) -> None:
        self.labels, self.dims = labels, dims
        self.share = (self.sums(held) == 0) / self.sums(torch.ones_like(held))

    def sums(self, x: Tensor) -> Tensor:
        return region_sums(x, self.labels, self.dims)

    def __call__(self, x: Tensor) -> Tensor:
        return self.sums(x) * self.share


class Grid(Pointwise):
    least_steps = 1

    def __init__(self, terms: Sequence[Term], space: Space, tailor: bool = True) -> None:
        super().__init__(terms, space)
        self.tailor = tailor
        #: The total-variation term, if there is one.
        self.variation = next((j for j, (f, K) in enumerate(terms) if is_variation(f, K)), None)

    @cached_property
    def tapers(self) -> bool:
        return (
            any(K.grid == ("reflect", 2) for _, K in self.terms)
            and not all(f.smooth for f, _ in self.terms)
            and all(
                K.tapers and (f.hessian(K.range.nothing()).uniform if f.quadratic else f.local)
                for f, K in self.terms
            )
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
        if (
            own
            and self.tailor
            and not self.tapers
            and dims == 2
            and len(edges) == 1
            and (tailored := own())
        ):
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
            find, key = partial(K.spectrum, basis), ("spectrum", basis.edge, basis.axes)
            values, exact = find() if basis.edge == "tailored" else K.recall(key, find)
            values = values[(None,) * (len(self.space.shape) - values.ndim)]
            # Along the basis's further axes, what varies is the place and not the frequency.
            further = basis.axes[: -K.grid[1]] if K.grid else ()
            if any(values.shape[axis] > 1 for axis in further):
                return Spectrum(values.mean(further, keepdim=True), False)
            return Spectrum(values, exact)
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
        return self._diagonalized[0].edge in ("tailored", "reflect") and not self.tapers

    @cached_property
    def majorant(self) -> Majorant | None:
        basis, spectra = self._diagonalized
        functions = [f for f, _ in self.terms]
        if all(f.smooth for f in functions) or any(f.smooth and not f.quadratic for f in functions):
            return None
        if self.tapers:
            return Majorant(self.terms, basis, spectra, tapered=True)
        if self.fitted:
            basis = basis_for("symmetric", self.space, len(basis.axes))
            spectra = [self._spectrum(K, basis) for _, K in self.terms]
        majorant = Majorant(self.terms, basis, spectra)
        return majorant if majorant.loose else None

    def _fixing(self) -> list[int]:
        return [j for j, (f, K) in enumerate(self.terms) if K.identity and not f.smooth]

    def _held(self, face: Face) -> Tensor:
        """1 at the pixels that some term holds, else 0."""
        fixed = [face.active(j) for j in self._fixing()]
        return reduce(torch.logical_or, fixed).to(self.space.dtype) if fixed else self.space.zeros()

    def _dims(self, j: int) -> int:
        grid = self.terms[j].K.grid
        assert grid is not None
        return grid[1]

    def _labels(self, face: Face, j: int) -> Tensor:
        if j not in face.labels:
            grid = self.terms[j].K.grid
            assert grid is not None
            edge, dims = grid
            links = face.active(j).clone(memory_format=torch.contiguous_format)
            for axis, part in zip(range(-dims, 0), links.unbind(-dims - 1), strict=True):
                if edge != "circular":
                    part.narrow(axis, -1, 1).zero_()
            face.labels[j] = label(links, dims)
        return face.labels[j]

    def invert_newton(self, reduction: Reduction) -> Inverse:
        """``P G P + (I - P) E^-1 (I - P)``: the transform between regions, the diagonal within."""
        system, j = reduction.system, self.variation
        if j is None:
            return super().invert_newton(reduction)
        average = Regions(
            self._labels(reduction.face, j), self._held(reduction.face), self._dims(j)
        )
        levels = [weight.mean() for weight in system.weights]
        levels[j] = _COARSE_SMOOTHING * reduction.penalty[:, j]
        for k in self._fixing():
            levels[k] = system.weights[k].diagonal.flatten(1).amin(1)
        coarse, fine = self._filter(levels, system.shift), self.diagonal(system).reciprocal()

        def apply(r: Tensor) -> Tensor:
            mean = average(r)
            detail = (r - mean) * fine
            return detail + average(coarse(mean) - detail)

        return Inverse(apply, False)

    def invert_between_regions(
        self, face: Face, weights: Mapping[int, Symmetric], penalty: Tensor
    ) -> tuple[Regions, Apply]:
        """For ``sum K'WK`` on images that are constant on each free region.

        The transform serves where the variation bends less than ``penalty``; else the diagonal.
        """
        j, zero = self.variation, 0 * penalty
        assert j is not None
        average = Regions(self._labels(face, j), self._held(face), self._dims(j))
        system = System([self.terms[k] for k in weights], [*weights.values()], zero, self.space)
        diagonal = average(self.diagonal(system).expand(self.space.shape))
        fine = ratio(torch.ones_like(diagonal), diagonal)
        if all(self.terms[k].K.pointwise for k in weights if k != j):
            return average, lambda r: fine * r
        levels = [weights[k].mean() if k in weights else zero for k in range(len(self.terms))]
        levels[j] = penalty
        coarse = self._filter(levels, _FAINTEST * penalty)
        if j not in weights:
            return average, lambda r: average(coarse(r))
        degree = self.terms[j].K.diagonal
        assert degree is not None
        soft = spread(penalty, diagonal) * self.columns(j)
        share = (soft / (soft + average(degree(weights[j].diagonal)))).sqrt()
        fine = fine * (1 - share) ** 2
        return average, lambda r: torch.addcmul(fine * r, share, average(coarse(share * r)))

    def columns(self, j: int) -> Tensor:
        if self.terms[j].K.spectrum is None or self.terms[j].K.isometry:
            return super().columns(j)
        basis, spectra = self._diagonalized
        return spectra[j].values.mean(basis.axes, keepdim=True)

    def typical_gain(self, j: int) -> Tensor:
        values = self._diagonalized[1][j].values.flatten(1)
        return (values + _FAINTEST * values.mean(1, keepdim=True)).log().mean(1).exp()

    def polish(self, face: Face) -> Tensor | None:
        """Make flat regions exactly flat, which removes the objective's first-order error."""
        if self.variation is None:
            return None
        labels, x = self._labels(face, self.variation), face.x
        held = self._held(face).to(x.dtype)

        # A held pixel takes its proximal point and outweighs the rest of its region.
        target, eps = x, torch.finfo(x.dtype).eps
        for k in self._fixing():
            target = torch.addcmul(target, held, face.slack(k))
        return region_means(target, labels, self._dims(self.variation), held.add_(eps))
