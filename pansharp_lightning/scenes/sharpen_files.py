"""Sharpening a scene from its files into a GeoTIFF."""

import logging
import math
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

import torch
from rasterio.enums import ColorInterp

from pansharp_lightning.errors import UserError
from pansharp_lightning.rasters.encoding import Encoding, holds
from pansharp_lightning.rasters.metadata import CONVENTION_TAG, BandInfo, Metadata
from pansharp_lightning.rasters.pair import Pair, PairFiles, Paths, Stack
from pansharp_lightning.rasters.raster import Nodata
from pansharp_lightning.rasters.writer import Packing, check_target, geotiff
from pansharp_lightning.scenes.delivery import find_delivery
from pansharp_lightning.scenes.engine import SURVEY_TILE, Engine, Settings
from pansharp_lightning.scenes.plan import Plan, Request, open_checkpoint
from pansharp_lightning.sensor import Bands, Sensor, SensorLike

__all__ = ["sharpen_files"]

log = logging.getLogger(__name__)

_MARGINS = 64  # about what a tile's margins add to its height, in MS pixels
_COLOURS = {"red": ColorInterp.red, "green": ColorInterp.green, "blue": ColorInterp.blue}


def sharpen_files(
    pan: Paths,
    ms: Paths | None,
    out: str | Path,
    method: str | None = None,
    sensor: SensorLike | None = None,
    *,
    checkpoint: str | Path | None = None,
    convention: str | None = None,
    bands: Bands | None = None,
    weights: Sequence[float] | None = None,
    nodata: Nodata = "auto",
    register: str | None = None,
    adapt: float | None = None,
    adapt_steps: int | None = None,
    save_checkpoint: str | Path | None = None,
    tile: int | None = None,
    precision: str = "auto",
    device: str | torch.device = "auto",
    allow: Sequence[str] = (),
    threads: int | None = None,
    bit_depth: int | None = None,
    compress: str = "none",
    cog: bool = False,
    creation_options: Mapping[str, Any] | None = None,
    overwrite: bool = False,
    progress: bool = False,
) -> None:
    """What `pansharp sharpen` does, with its flags as arguments. With `ms=None`, `pan` is a product."""
    request = Request(
        method,
        checkpoint,
        sensor,
        convention,
        bands,
        weights,
        precision,
        allow,
        adapt,
        adapt_steps,
        save_checkpoint,
    )
    settings = Settings(register, tile, device, threads, progress)
    packing, out = Packing(compress, cog, creation_options or {}), Path(out)
    delivery, model = find_delivery(pan, ms, sensor), open_checkpoint(request)
    files = PairFiles(delivery.guide, delivery.ms, nodata, by_index=convention == "toolbox")
    own = [str(path) for path in (checkpoint, sensor, pan) if isinstance(path, str | Path)]
    check_target(out, [*files.paths, *delivery.files, *own], overwrite, files.ms.grid)
    plan = Plan(request, model, delivery.inputs(files))
    _check_convention(files, plan.optics.convention)
    rows = max(SURVEY_TILE, tile or 0) // files.layout.ratio + _MARGINS

    with (
        Pair(files, plan.optics.sensor, "guide") as pair,
        pair.block_cache(rows),
        Engine(pair, plan, settings) as engine,
    ):
        fill = nodata_for(files, nodata)
        bits = bit_depth
        if files.ms.dtype.kind == "u":
            stated = (files.ms.rasters[0].bits if bit_depth is None else bit_depth, packing.bits)
            bits = min((one for one in stated if one is not None), default=None)
            if packing.bits and (fill or 0) >= 2**packing.bits:
                raise UserError(
                    f"NBITS={packing.bits} cannot hold the nodata value, {fill:g}. Pass --nodata 0."
                )
        encode = Encoding(files.ms.dtype, fill, bits)
        if engine.is_empty:
            raise UserError(
                f"{files.names} have no valid pixel in common. If zero is a real value, pass --nodata none."
            )
        engine.fit()
        if fill is None and engine.has_nodata:
            encode = Encoding(files.ms.dtype, fallback_nodata(files), bits)
        window = pair.overlap.moved(*(files.guide.grid.offset_of(pair.grid) or (0, 0)))
        model_of_pan = files.guide.rasters[0].sensor_model.from_corner(window.row, window.col)
        metadata = Metadata(band_info(files.ms, plan.written), _tags(plan, engine), model_of_pan)
        with geotiff(out, files.guide.grid.cropped(window), encode, metadata, packing) as write:
            for part, values in engine.results(encode):
                write(part, values)
    log.info("Wrote %s: %d×%d pixels, %d bands, by %s.", out, *window[2:], len(plan.keep), plan.name)


def nodata_for(files: PairFiles, given: Nodata) -> float | None:
    """The output's nodata value: the one given, else the MS's own, if its type can hold that."""
    if not isinstance(given, str):
        return given
    tagged = (raster.nodata for raster in files.ms.rasters)
    return next((value for value in tagged if value is not None and holds(files.ms.dtype, value)), None)


def fallback_nodata(files: PairFiles) -> float:
    """For an output that has invalid pixels though the MS names no value: NaN, the PAN's value, or zero."""
    nan = any(raster.holds_nan for raster in files.ms.rasters + files.guide.rasters)
    value = math.nan if nan else files.guide.rasters[0].nodata
    return value if value is not None and holds(files.ms.dtype, value) else 0


def band_info(ms: Stack, sensor: Sensor) -> list[BandInfo]:
    """The facts of the bands in use, with the sensor's names where the files have none.

    A file that is taken whole keeps its colours. Among picked bands the sensor knows better, as many files
    call their first three bands red, green and blue whatever they are.
    """
    whole = len(ms.rasters) == 1 and sensor.selection == tuple(range(ms.count))
    own_colours = whole or not set(_COLOURS) & {band.name for band in sensor.ms}
    bands = []
    for position, band in zip(sensor.selection, sensor.bands, strict=True):
        info = ms.bands[position]
        if not own_colours:
            info = info._replace(colour=_COLOURS.get(band.name, ColorInterp.undefined))
        bands.append(info._replace(name=info.name or (None if sensor.name == "generic" else band.name)))
    return bands


def _check_convention(files: PairFiles, convention: str) -> None:
    made = files.ms.rasters[0].tags.get(CONVENTION_TAG, convention)
    if (made == "toolbox") != (convention == "toolbox"):
        log.warning(
            "%s was degraded under the %s convention. Pass --convention %s.", files.ms.name, made, made
        )


def _tags(plan: Plan, engine: Engine) -> dict[str, str]:
    tags = {"PANSHARP_METHOD": plan.name, "PANSHARP_SENSOR": plan.optics.sensor.name}
    if plan.checkpoint is not None:
        tags["PANSHARP_CHECKPOINT"] = f"step {plan.checkpoint.step}"
        tags["PANSHARP_CHECKPOINT"] += ", trained on simulated data" * plan.checkpoint.data["simulated"]
    if engine.shifts is not None:
        tags["PANSHARP_REGISTER"] = engine.register
        shifts = engine.shifts.bands[plan.keep].tolist()
        tags["PANSHARP_SHIFTS"] = "; ".join(f"{rows:.2f} {cols:.2f}" for rows, cols in shifts)
    return tags | engine.tags
