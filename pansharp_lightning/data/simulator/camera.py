"""A sensor's picture of a made-up landscape: bands, MTF, misregistration and noise."""

import cmath
import math
from dataclasses import replace
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from pansharp_lightning.data.simulator.canvas import Canvas
from pansharp_lightning.data.simulator.landscape import draw_landscape
from pansharp_lightning.data.simulator.light import Lighting, View
from pansharp_lightning.data.simulator.materials import responses
from pansharp_lightning.errors import UserError, require_count, require_flag, require_number
from pansharp_lightning.imaging import kernels
from pansharp_lightning.imaging.optics import Optics
from pansharp_lightning.imaging.polyphase import Filter
from pansharp_lightning.sensor import Sensor

_SAMPLES = 2  # of the landscape, along each side of a guide pixel
_PIXEL_METRES = (0.34, 0.5)  # the range of a guide pixel's size, whatever the sensor
_DEFAULT_FULL_SCALE = 2047.0
_LANDSCAPE, _SHIFT, _MS_NOISE, _GUIDE_NOISE, _PARALLAX = range(5)  # independent random streams


class SimulatedScene(NamedTuple):
    """Float32 digital numbers, from 1 to the sensor's full scale."""

    ms: Tensor
    """(bands, size, size)"""
    guide: Tensor
    """(guide bands, ratio·size, ratio·size)"""
    truth: Tensor
    """(bands, ratio·size, ratio·size): the MS bands from `ratio` times as low, free of noise."""


def simulate(
    optics: Optics,
    size: int,
    seed: int,
    *,
    noise: float = 0.001,
    misregistration: float = 0.0,
    moving_cars: bool = False,
    parallax: float = 0.0,
) -> SimulatedScene:
    """A landscape of `size` MS pixels a side, as the sensor of `optics` sees it.

    The truth has the MS bands' MTF and the guide its own, at the fine grid's Nyquist frequency. A PAN is the
    `pan_weights` mix of all the sensor's bands. The MS is `optics.reduce(truth)`, but for four flaws that
    leave the truth alone: Gaussian `noise` as a fraction of full scale, which the guide gets too; a shift of
    `misregistration` guide pixels in a seeded direction; `moving_cars`, which have driven on; and
    `parallax`, which moves each roof and tree by that share of its height, in a seeded direction.
    """
    sensor = optics.sensor
    size, seed = require_count("dataset.size", size, least=8), require_count("dataset.seed", seed, least=0)
    side = size * sensor.ratio
    _require_below("dataset.noise", noise, 1, "it is a fraction of full scale")
    _require_below("dataset.misregistration", misregistration, side, "that is the scene's side in PAN pixels")
    require_flag("dataset.moving_cars", moving_cars)
    _require_below("dataset.parallax", parallax, 1, "it is a share of each object's height")
    full_scale = sensor.max_value or _DEFAULT_FULL_SCALE
    darkest = 1.0 if full_scale >= 255 else 0.0  # 0 would read as nodata, unless the scale is 0..1 or so

    def stream(*key: int) -> np.random.Generator:
        return np.random.default_rng(np.random.SeedSequence(seed, spawn_key=key))

    def record(image: Tensor, source: int, positions: tuple[int, ...]) -> Tensor:
        grain = [stream(source, band).standard_normal(image.shape[1:], np.float32) for band in positions]
        return (image + noise * full_scale * torch.from_numpy(np.stack(grain))).clamp(darkest, full_scale)

    rng = stream(_LANDSCAPE)
    canvas = Canvas(_SAMPLES * side, rng.uniform(*_PIXEL_METRES) / _SAMPLES, rng)
    draw_landscape(canvas)
    lighting = Lighting(canvas)
    truth, guide = (full_scale * image for image in _expose(sensor, lighting, lighting.view()))
    seen = truth
    if moving_cars or parallax:
        view = lighting.view(later=moving_cars)
        if parallax:
            lean = cmath.rect(parallax / canvas.spacing, stream(_PARALLAX).uniform(0, math.tau))
            view = view.displaced(lean)
        seen = full_scale * _expose(sensor, lighting, view)[0]
    if misregistration:
        seen = _shifted(seen, cmath.rect(misregistration, stream(_SHIFT).uniform(0, math.tau)))
    return SimulatedScene(
        ms=record(optics.reduce(seen), _MS_NOISE, sensor.selection),
        guide=record(guide, _GUIDE_NOISE, tuple(range(len(guide)))),
        truth=truth.clamp(darkest, full_scale),
    )


def _expose(sensor: Sensor, lighting: Lighting, view: View) -> tuple[Tensor, Tensor]:
    """The MS bands in use and the guide, both on the fine grid, as fractions of full scale."""
    weights = replace(sensor, selection=tuple(range(len(sensor.ms)))).pan_weights
    bands, pan = [], torch.zeros_like(view.share)[None]
    for band, response, weight in zip(sensor.ms, responses(sensor.ms), weights, strict=True):
        radiance = lighting.radiance(view, response)
        pan.add_(radiance, alpha=weight)
        bands.append(_sample(radiance, band.mtf))
    guide = [pan] if len(sensor.guide) == 1 else (lighting.radiance(view, r) for r in responses(sensor.guide))
    return (
        torch.cat([bands[position] for position in sensor.selection]),
        torch.cat([_sample(image, gain) for image, gain in zip(guide, sensor.guide_mtf, strict=True)]),
    )


def _sample(radiance: Tensor, gain: float) -> Tensor:
    """From the landscape's samples to the fine grid, through an MTF of this gain at its Nyquist frequency."""
    return kernels.gaussian((kernels.mtf_sigma(gain, _SAMPLES),), (_SAMPLES - 1) / 2, _SAMPLES)(radiance)


def _shifted(image: Tensor, shift: complex) -> Tensor:
    """`image` with its content moved right by `shift.real` pixels and down by `shift.imag`."""
    for dim, distance in ((-1, shift.real), (-2, shift.imag)):
        offsets = np.arange(-6, 7) - round(distance)
        image = Filter(kernels.lagrange(offsets + distance), int(offsets[0])).along(image, dim)
    return image


def _require_below(key: str, value: float, limit: float, reason: str) -> None:
    if require_number(key, value) >= limit:
        raise UserError(f"{key} is {value!r}, but must be below {limit:g}: {reason}.")
