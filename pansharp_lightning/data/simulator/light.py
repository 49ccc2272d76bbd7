"""From a drawn landscape to the light that reaches the sensor: texture, relief, shadows and haze."""

import math
from typing import NamedTuple

import numpy as np
import torch
import torch.nn.functional as F
from torch import Tensor

from pansharp_lightning.data.simulator.canvas import Canvas
from pansharp_lightning.data.simulator.materials import WAVELENGTHS, spectra

_BLUENESS = 550 / WAVELENGTHS
_HAZE = 0.015 + 0.04 * _BLUENESS**3  # of full scale
_SKYLIGHT = 0.06 + 0.18 * _BLUENESS**2  # the share of the light that also reaches shadows


class View(NamedTuple):
    """A scene at one instant, as (samples, samples) maps."""

    surface: Tensor
    """Each sample's surface number."""
    share: Tensor
    """How much of the surface's other material shows."""
    brightness: Tensor
    sunlit: Tensor
    height: Tensor
    """In metres."""

    def displaced(self, lean: complex) -> "View":
        """Seen from another angle: each sample moves by `lean` samples for each metre of its height.

        The real part is to the right and the imaginary part down. What is higher hides what is lower, and
        what is uncovered is filled from the ground beside it.
        """
        size, heights = len(self.height), self.height.flatten()
        own = torch.arange(size * size)
        rows, columns = own // size, own % size
        down, right = ((heights * part).round().long() for part in (lean.imag, lean.real))
        source = (rows - down).clamp(0, size - 1) * size + (columns - right).clamp(0, size - 1)
        rows, columns = rows + down, columns + right
        stays = (rows >= 0) & (rows < size) & (columns >= 0) & (columns < size)
        target, moved = (rows * size + columns)[stays], own[stays]
        highest = torch.full_like(heights, -math.inf).scatter_reduce_(0, target, heights[moved], "amax")
        seen = heights[moved] == highest[target]
        source[target[seen]] = moved[seen]
        return View(*(image.flatten()[source].view(size, size) for image in self))


class Lighting:
    """The spectra, textures and air of one scene."""

    def __init__(self, canvas: Canvas) -> None:
        rng, surfaces, samples = canvas.rng, canvas.surfaces, canvas.image.width
        self.canvas = canvas
        batches = [number if s.batch is None else s.batch for number, s in enumerate(surfaces)]
        self._own = spectra([s.material for s in surfaces], rng)[batches]
        self._other = spectra([s.finish.other for s in surfaces], rng)[batches]
        self._exposure, self._haze = rng.uniform(0.55, 0.85), _HAZE * rng.uniform(0.8, 1.3)
        self._patches = _fractal(rng, samples, finest=4, octaves=6, growth=1.2)
        self._grain = _fractal(rng, samples, finest=2, octaves=4, growth=0.8)
        self._lumps = _fractal(rng, samples, finest=4, octaves=2, growth=1.2)

    def view(self, later: bool = False) -> View:
        """The scene at the guide's exposure, or at the MS's `later` one, when the cars have moved on."""
        canvas, surfaces = self.canvas, self.canvas.surfaces
        surface = torch.from_numpy(canvas.with_cars(later))

        def spread(values: list[float]) -> Tensor:
            return _look_up(np.array(values), surface)

        height = spread([s.height for s in surfaces])
        relief = self._grow_trees(surface.numpy(), height.numpy())
        metres = torch.arange(len(surface), dtype=torch.float32) * canvas.spacing
        cycles = spread([s.ribs.real for s in surfaces]).mul_(metres)
        cycles.addcmul_(spread([s.ribs.imag for s in surfaces]), metres[:, None])
        texture = cycles.frac_().mul_(math.tau).sin_().mul_(spread([s.rib_depth for s in surfaces]))
        texture.addcmul_(spread([s.finish.grain for s in surfaces]), self._grain)
        brightness = texture.add_(relief).exp_().mul_(spread([s.brightness for s in surfaces]))
        share = spread([s.finish.cover for s in surfaces])
        share.addcmul_(spread([s.finish.patches for s in surfaces]), self._patches).clamp_(0, 1)
        return View(surface, share, brightness, self._sunlit(height), height)

    def radiance(self, view: View, response: np.ndarray) -> Tensor:
        """What reaches a band with this spectral `response`, (1, samples, samples), in 0..1 of full scale.

        haze + exposure · reflectance · brightness · (skylight + (1 − skylight) · sunlit)
        """
        own, other = (_look_up(self._exposure * s @ response, view.surface) for s in (self._own, self._other))
        skylight = float(_SKYLIGHT @ response)
        light = torch.mul(view.sunlit, 1 - skylight).add_(skylight).mul_(view.brightness)
        return own.lerp_(other, view.share).mul_(light).add_(float(self._haze @ response)).clamp_(max=1)[None]

    def _grow_trees(self, surface: np.ndarray, height: np.ndarray) -> Tensor:
        """Raise a lumpy dome for each tree, in place. Gives the log brightness of the domes' slopes."""
        canvas, lumps, relief = self.canvas, self._lumps.numpy(), np.zeros_like(height)
        metres = (np.arange(len(surface), dtype=np.float32) + 0.5) * np.float32(canvas.spacing)
        for centre, radius, number in canvas.trees:
            rows, columns = (
                slice(*np.searchsorted(metres, (middle - 1.3 * radius, middle + 1.3 * radius)))
                for middle in (centre.imag, centre.real)
            )
            x, y = (metres[columns] - centre.real) / radius, (metres[rows, None] - centre.imag) / radius
            bumps = lumps[rows, columns]
            depth = 1 - x * x - y * y + 0.22 * bumps
            top = canvas.surfaces[number].height + 0.6 * radius * (depth - 1)
            crown = (depth > 0) & (top > height[rows, columns])
            surface[rows, columns][crown] = number
            np.copyto(height[rows, columns], top, where=crown)
            slope = 0.35 * (x * canvas.sun.real + y * canvas.sun.imag) + 0.14 * bumps
            np.copyto(relief[rows, columns], slope, where=crown)
        return torch.from_numpy(relief)

    def _sunlit(self, height: Tensor) -> Tensor:
        """1 in the sun and 0 in shadow, found by sweeping the heights away from the sun in doubling steps."""
        canvas, size = self.canvas, len(height)
        drop = canvas.spacing / canvas.shadow_length  # of a ray, for each sample that it crosses
        shade, step = height.clone(), 1
        while step < min(size, float(height.max()) / drop):
            right, down = round(-step * canvas.sun.real), round(-step * canvas.sun.imag)
            source = tuple(slice(max(-shift, 0), size - max(shift, 0)) for shift in (down, right))
            target = tuple(slice(max(shift, 0), size - max(-shift, 0)) for shift in (down, right))
            shade[target].clamp_(min=shade[source] - drop * math.hypot(right, down))
            step *= 2
        return shade.sub_(height).mul_(-2).add_(1).clamp_(min=0)


def _look_up(table: np.ndarray, surface: Tensor) -> Tensor:
    return torch.from_numpy(table).float().index_select(0, surface.flatten()).view(surface.shape)


def _fractal(rng: np.random.Generator, samples: int, finest: int, octaves: int, growth: float) -> Tensor:
    """Noise of about unit deviation, in cells of `finest` samples and up, each octave `growth` as strong."""
    strengths = growth ** np.arange(octaves)
    strengths /= 0.7 * np.linalg.norm(strengths)  # interpolation loses some of the variance
    field = torch.zeros(1, 1, 1, 1, dtype=torch.float32)
    for octave in reversed(range(octaves)):
        side = samples // (finest << octave) + 2
        field = F.interpolate(field, (side, side), mode="bilinear")
        field += float(strengths[octave]) * torch.from_numpy(rng.standard_normal((side, side), np.float32))
    return F.interpolate(field, (samples, samples), mode="bilinear")[0, 0]
