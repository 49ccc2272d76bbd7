"""Where a sharpened scene goes, and what it inherits from its inputs and its method."""

import math
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass
from pathlib import Path

import numpy as np
from rasterio.enums import ColorInterp

from pansharp_lightning.errors import UserError
from pansharp_lightning.files import make_folder
from pansharp_lightning.imaging.windows import Window
from pansharp_lightning.rasters.area import OutsideScene, Place
from pansharp_lightning.rasters.encoding import Encoding, holds
from pansharp_lightning.rasters.grid import Grid
from pansharp_lightning.rasters.image import Nodata
from pansharp_lightning.rasters.metadata import BandInfo
from pansharp_lightning.rasters.pair_files import PairFiles
from pansharp_lightning.rasters.stack import Stack
from pansharp_lightning.rasters.tags import own_tags
from pansharp_lightning.rasters.writer import Packing, check_format, check_replaceable, check_target
from pansharp_lightning.scenes.fusing.engine import SURVEY_TILE
from pansharp_lightning.sensor import Sensor

COLOURS = {"red": ColorInterp.red, "green": ColorInterp.green, "blue": ColorInterp.blue}
_MARGINS = 64  # about what a tile's margins add to its height, in MS pixels


@dataclass(frozen=True)
class Output:
    """What the user said of the file to write."""

    path: Path
    packing: Packing
    nodata: Nodata
    bit_depth: int | None
    overwrite: bool
    preview: Path | None = None

    def check(self, inputs: Sequence[str], ms_grid: Grid, checkpoints: Sequence[str | Path | None]) -> None:
        """Refuse now, and not after the long work, a file that may not be written."""
        check_target(self.path, inputs, self.overwrite, ms_grid)
        if self.preview is not None and self.preview.suffix.lower() != ".png":
            raise UserError(f"The preview is a PNG. Name it {self.preview.stem or 'preview'}.png.")
        others = [("checkpoint", Path(name), "adapted.ckpt") for name in checkpoints if name is not None]
        others += [("preview", self.preview, "preview.png")] if self.preview else []
        taken = {self.path.resolve(): "output"}
        for what, path, example in others:
            if (first := taken.setdefault(path.resolve(), what)) != what:
                raise UserError(f"{path} is named as the {first} and as the {what}. Give each its own file.")
            check_replaceable(path, inputs, self.overwrite, example)
            make_folder(path.parent, f"Save the {what} elsewhere.")

    def encoding(self, like: Stack, fill: float | None, bands: Sequence[BandInfo]) -> Encoding:
        """For `bands`, in the type of `like`, and in its bit depth unless another was asked for."""
        check_format(self.path, len(bands), like.dtype, self.packing)
        bits, packed = self.bit_depth, self.packing.bits
        if like.dtype.kind == "u":
            stated = (like.rasters[0].bits if bits is None else bits, packed)
            bits = min((one for one in stated if one is not None), default=None)
            if packed and (fill or 0) >= 2**packed:
                raise UserError(f"NBITS={packed} cannot hold the nodata value, {fill:g}. Pass --nodata 0.")
        return Encoding(like.dtype, fill, bits, [band.added for band in bands])


def nodata_for(ms: Stack, given: Nodata) -> float | None:
    """The output's nodata value: the one given, else the MS's own, if its type can hold that."""
    if not isinstance(given, str):
        return given
    tagged = (raster.nodata for raster in ms.rasters)
    return next((value for value in tagged if value is not None and holds(ms.dtype, value)), None)


def fallback_nodata(files: PairFiles, bits: int | None = None) -> float:
    """For an output that has invalid pixels though the MS names no value: the inputs' fill, or zero."""
    ms, guide = files.ms.rasters, files.guide.rasters
    values = [math.nan] * any(raster.holds_nan for raster in ms + guide)
    values += sorted((value for raster in ms for value in raster.fill_values), key=abs, reverse=True)
    values += [raster.nodata for raster in guide[:1] if raster.nodata is not None]
    fitting = (value for value in values if holds(files.ms.dtype, value) and not (bits and value >= 2**bits))
    return next(fitting, 0)


def band_info(ms: Stack, sensor: Sensor) -> list[BandInfo]:
    """The facts of the bands in use, with the sensor's names where the files have none.

    A file that is taken whole keeps its colours. Among picked bands the sensor knows better, as many files
    call their first three bands red, green and blue whatever they are.
    """
    whole = len(ms.rasters) == 1 and sensor.selection == tuple(range(ms.count))
    own_colours = whole or not set(COLOURS) & {band.name for band in sensor.ms}
    named = sensor.name != "generic" or sensor.selection != tuple(
        range(ms.count)
    )  # or nothing would tell them
    bands = []
    for position, band in zip(sensor.selection, sensor.bands, strict=True):
        info = ms.bands[position]
        info = info._replace(tags={**own_tags(ms.rasters, position), **info.tags})
        if not own_colours:
            info = info._replace(colour=COLOURS.get(band.name, ColorInterp.undefined))
        bands.append(info._replace(name=info.name or (band.name if named else None)))
    return bands


def rows_in_memory(ratio: int, tile: int | None) -> int:
    """The height of the engine's windows with their margins, in MS pixels."""
    return max(SURVEY_TILE, tile or 0) // ratio + _MARGINS


def masked(
    results: Iterable[tuple[Window, np.ndarray]], place: Place | None, nodata: float | None
) -> Iterator[tuple[Window, np.ndarray]]:
    """With nodata outside the area's polygons. The windows count from its corner."""
    for window, values in results:
        if place is not None and (outside := place.outside(window)) is not None:
            np.copyto(values, values.dtype.type(nodata or 0), where=outside)
        yield window, values


def holds_data(values: np.ndarray, nodata: float | None) -> bool:
    return bool((np.isfinite(values) & (values != nodata)).any())


def nothing_valid(name: str) -> OutsideScene:
    return OutsideScene(f"The area holds no valid pixel of {name}. Choose another.")
