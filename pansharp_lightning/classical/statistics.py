"""What a method learns of a scene in one pass, and the fits made from it.

The statistics of NumPy arrays are NumPy arrays, and those of tensors are tensors.
"""

import math
from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import dataclass

import numpy as np

from pansharp_lightning.errors import UserError
from pansharp_lightning.imaging.arrays import Values, is_numpy, library_of, like, on_cpu, to_numpy
from pansharp_lightning.imaging.fusion import T, Tile, is_batch, map_tiles
from pansharp_lightning.imaging.masks import all_valid, refine
from pansharp_lightning.imaging.moments import Moments
from pansharp_lightning.lazy_torch import Tensor, torch

Tiles = Iterable[Tile]

FLAT = 1e-5
"""Variation below this share of an image's mean is the filters' rounding error, not content."""

_BINS = 2**16


@dataclass(frozen=True)
class Affine:
    """x ↦ scale·x + offset, band by band. An image of one band is spread over all of them."""

    scale: Values
    offset: Values

    @classmethod
    def scaling(cls, scale: Values) -> "Affine":
        return cls(scale, library_of(scale).zeros_like(scale))

    def __call__(self, image: Values) -> Values:
        result = image * column(self.scale, image)
        result += column(self.offset, image)
        return result


@dataclass(frozen=True)
class Mix:
    """x ↦ weights·x + offset across bands, with (outputs, bands) weights."""

    weights: Values
    offset: Values

    @classmethod
    def of(cls, weights: Values) -> "Mix":
        """The one weighted sum of the bands."""
        return cls(weights[None], library_of(weights).zeros_like(weights[:1]))

    def __call__(self, image: Values) -> Values:
        if is_numpy(image):
            from pansharp_lightning.compiled import pixels

            return pixels.mixed(image, self.weights, self.offset)
        with torch.autocast(image.device.type, enabled=False):
            mixed = torch.addmm(self.offset.to(image)[:, None], self.weights.to(image), image.flatten(1))
        return mixed.unflatten(1, image.shape[1:])


class Variable:
    """The statistics of an image over the scene, or of a mix of its bands: float64, one value a band."""

    def __init__(self, moments: Moments, mix: Mix) -> None:
        self._moments, self._mix, self._xp = moments, mix, library_of(moments.mean)
        varies = moments.std > FLAT * abs(moments.mean)
        self._weights = mix.weights * varies
        self.count = moments.count
        self.mean = mix.weights @ moments.mean + mix.offset
        # Bands may cancel in a mix, and leave only their rounding errors.
        noise = FLAT * (abs(self._weights) @ moments.std)
        self._weights = self._weights * (self.cov(self) > noise**2)[:, None]
        self.std = self._xp.sqrt(self.cov(self))
        self.level = self._xp.hypot(self.mean, self.std)
        """The root mean square."""

    def mixed(self, mix: Mix) -> "Variable":
        """The statistics of `mix(image)`, with no further pass."""
        weights, offset = self._mix.weights, self._mix.offset
        return Variable(self._moments, Mix(mix.weights @ weights, mix.weights @ offset + mix.offset))

    @property
    def low(self) -> Values:
        """The least value of each band; of a mix, a bound on it."""
        return self._xp.amin(self._extremes(), 0).sum(1) + self._mix.offset

    @property
    def high(self) -> Values:
        return self._xp.amax(self._extremes(), 0).sum(1) + self._mix.offset

    @property
    def peak(self) -> Values:
        return self._xp.maximum(self.high, -self.low)

    def _extremes(self) -> Values:
        return self._mix.weights * self._xp.stack([self._moments.low, self._moments.high])[:, None]

    def covariances(self, other: "Variable") -> Values:
        """Of every band with every band of an image on the same grid. Exactly 0 for a flat band."""
        return self._weights @ self._moments.covariance @ other._weights.T

    def cov(self, other: "Variable") -> Values:
        """Of each band with the same band of `other`. A single band meets them all."""
        matrix = self.covariances(other)
        return matrix.flatten() if 1 in matrix.shape else matrix.diagonal()

    def corr(self, other: "Variable") -> Values:
        return quotient(self.cov(other), self.std * other.std)

    def slope(self, on: "Variable") -> Values:
        """cov(self, on) / var(on): the regression of each band on the same band of `on`."""
        return quotient(self.cov(on), on.std**2)

    def regression(self, on: "Variable") -> Mix:
        """The least-squares estimate of each band from all bands of `on`, with an intercept."""
        weights = solve(on.covariances(on), on.covariances(self)).T
        return Mix(weights, self.mean - weights @ on.mean)

    def products(self, other: "Variable") -> Values:
        """The mean product of every band with every band of `other`, for fits without an intercept."""
        return self.covariances(other) * (1 - 1 / self.count) + self.mean[:, None] * other.mean

    def matched(self, target: "Variable", std: Values | None = None) -> Affine:
        """What gives this image the mean and deviation of `target`, taking `std` for its own deviation."""
        scale = quotient(target.std, self.std if std is None else std)
        return Affine(scale, target.mean - scale * self.mean)


def statistics_of(
    scene: Tiles, images: Callable[[Values, Values], Sequence[Values]], in_training: bool = False
) -> list[Variable]:
    """Walk the scene once, for the statistics of each of `images(ms, pan)` over the counted pixels.

    Each image lies on the coarse or the fine grid. Those on the same grid also get their covariances.
    The statistics lie on the CPU. With `in_training`, those of a `BatchScene` stay on its GPU, and are not
    checked for NaN there: the host would have to wait for either.
    """
    batch = is_batch(scene)

    def measure(made: list[Values], counted: Values) -> tuple[list[tuple[int, int]], dict[int, Moments]]:
        mask = None if batch or all_valid(counted) else counted
        device = counted.device if batch and in_training else "cpu"
        layout, parts = [(image.shape[-1] // counted.shape[-1], len(image)) for image in made], {}
        for scale in {scale for scale, _ in layout}:
            on_grid = [image for image in made if image.shape[-1] == scale * counted.shape[-1]]
            stack = library_of(counted).concatenate(on_grid)
            parts[scale] = Moments.of(stack, None if mask is None else refine(mask, scale), device)
        return layout, parts

    moments: dict[int, Moments] = {}
    layout: list[tuple[int, int]] = []
    for tile_layout, parts in _counted(scene, images, measure):
        layout = tile_layout
        for scale, part in parts.items():
            moments.setdefault(scale, Moments(len(part.mean), part.device)).merge(part)
    if not moments:
        raise UserError("The scene has no valid pixel to fit the method on. Check its mask and nodata value.")
    if any(on_cpu(one.mean) and not np.isfinite(to_numpy(one.covariance)).all() for one in moments.values()):
        raise UserError("The scene holds NaN or infinite values. Mark them as nodata, or give a mask.")
    variables, taken = [], dict.fromkeys(moments, 0)
    for scale, bands in layout:
        xp = library_of(mean := moments[scale].mean)
        rows = xp.diag(xp.ones_like(mean))[taken[scale] : taken[scale] + bands]
        variables.append(Variable(moments[scale], Mix(rows, xp.zeros_like(mean[:bands]))))
        taken[scale] += bands
    return variables


def percentile(scene: Tiles, image: Callable[[Values], Values], known: Variable, percent: float) -> Values:
    """A percentile of each band of `image(ms)`, to 1/65,535 of its `known` range. It takes one more pass."""
    low, step = to_numpy(known.low), to_numpy(known.high - known.low) / (_BINS - 1)

    def histogram(made: list[Values], counted: Values) -> np.ndarray:
        mask = refine(counted, made[0].shape[-1] // counted.shape[-1])
        values = to_numpy(made[0])[:, to_numpy(mask)[0]]
        bins = quotient(values - low[:, None], step[:, None]).round().astype(int).clip(0, _BINS - 1)
        return np.stack([np.bincount(band, minlength=_BINS) for band in bins])

    counts = np.cumsum(sum(_counted(scene, lambda ms, pan: [image(ms)], histogram)), 1)
    rank = min(max(known.count * percent / 100 - 0.5, 0), known.count - 1)
    below, above = ((counts <= k).sum(1) for k in (math.floor(rank), math.ceil(rank)))
    return like(low + step * (below + (above - below) * (rank % 1)), known.mean)


def _counted(
    scene: Tiles,
    images: Callable[[Values, Values], Sequence[Values]],
    use: Callable[[list[Values], Values], T],
) -> Iterator[T]:
    """`use` of each tile's images and mask, cut to the box around its counted pixels, which most fill."""

    def of_tile(tile: Tile) -> T | None:
        ms, pan, counted = tile
        if is_batch(scene):
            return use([image.detach() for image in images(ms, pan)], counted)
        flags = to_numpy(counted)[0]
        if not flags.any():
            return None
        (top, bottom), (left, right) = (np.flatnonzero(flags.any(axis))[[0, -1]].tolist() for axis in (1, 0))
        cut = []
        for image in (*images(ms, pan), counted):
            s, values = image.shape[-1] // ms.shape[-1], image if is_numpy(image) else image.detach()
            cut.append(values[:, s * top : s * (bottom + 1), s * left : s * (right + 1)])
        return use(cut[:-1], cut[-1])

    return (result for result in map_tiles(scene, of_tile) if result is not None)


def column(values: Values, image: Values) -> Values:
    """One value for each band, ready to broadcast over the image."""
    return like(values, image)[:, None, None]


def quotient(numerator: Values, denominator: Values) -> Values:
    """A ratio of statistics, 0 where the denominator is: a flat image gives and takes no detail."""
    if is_numpy(denominator):
        return np.where(denominator != 0, numerator / np.where(denominator != 0, denominator, 1), 0)
    return torch.where(denominator != 0, numerator / denominator, 0)


def larger(first: Values, second: Values) -> Values:
    return library_of(first).maximum(first, second)


def solve(gram: Values, cross: Values) -> Values:
    """Least squares from its normal equations. Flat regressors get no weight, and equal ones share it."""
    unit = quotient(1, library_of(gram).sqrt(gram.diagonal()))[:, None]
    return unit * (_pseudo_inverse(unit * gram * unit.T) @ (unit * cross))


def _pseudo_inverse(gram: Values) -> Values:
    """Of a matrix whose diagonal is 1 or 0, without its eigenvalues λ below about ε = FLAT² of the largest.

    On a GPU the host waits for an eigendecomposition. There 1/λ is weighted by the smooth step 3h² − 2h³ of
    h = λ / (λ + ε) instead, which takes one plain inverse.
    """
    if is_numpy(gram):
        return np.linalg.pinv(gram, FLAT**2, hermitian=True)
    if gram.is_cpu:
        return torch.linalg.pinv(gram, rtol=FLAT**2, hermitian=True)
    ridge = FLAT**2 * gram.norm().clamp(min=1) * torch.ones_like(gram[0]).diag()
    inverse = torch.linalg.inv_ex(gram + ridge).inverse
    h = inverse @ gram
    return (3 * h - 2 * h @ h) @ inverse


def solve_non_negative(gram: Tensor, cross: Tensor) -> Tensor:
    """`solve` for one target, (regressors,), with no weight below 0."""
    from scipy.optimize import nnls  # slow to import, and few methods need it

    unit = quotient(torch.ones(()), gram.diagonal().sqrt())
    root = torch.linalg.cholesky(gram * torch.outer(unit, unit) + FLAT**2 * torch.eye(len(gram)).double())
    target = torch.linalg.solve_triangular(root, (unit * cross)[:, None], upper=False)[:, 0]
    size = target.norm()
    weights, _ = nnls(root.T.numpy(), quotient(target, size).numpy(), maxiter=100 * len(gram))
    return unit * size * torch.from_numpy(weights)
