"""What the benchmarks share: large scenes made from a small one, measuring a whole command, and tables."""

import os
import subprocess
import time
from collections.abc import Iterable, Sequence
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import rasterio


def mirror_tiled(source: Path, target: Path, side: int, **profile: Any) -> Path:
    """`source` mirrored over and over into a square of `side` pixels, as an uncompressed tiled GeoTIFF."""
    with rasterio.open(source) as small:
        values = small.read()
        profile = {**small.profile, "tiled": True, "blockxsize": 256, "blockysize": 256, **profile}
    rows, cols = (np.pad(np.arange(size), (0, side), "symmetric")[:side] for size in values.shape[1:])
    with (
        rasterio.Env(GDAL_CACHEMAX=64),
        rasterio.open(target, "w", **profile | {"height": side, "width": side}) as file,
    ):
        for top in range(0, side, 256):
            strip = values[:, rows[top : top + 256]][:, :, cols]
            file.write(strip, window=((top, top + strip.shape[1]), (0, side)))
    return target


def large_pair(pan: Path, ms: Path, folder: Path, side: int) -> tuple[Path, Path]:
    """A pair of ratio 4 with a PAN of `side` pixels."""
    folder.mkdir()
    return mirror_tiled(pan, folder / "pan.tif", side), mirror_tiled(ms, folder / "ms.tif", side // 4)


class Cost(NamedTuple):
    seconds: float
    megabytes: float
    """The peak resident memory."""


def measure(command: Sequence[object]) -> Cost:
    os.sync()  # so that it does not pay for what an earlier one wrote
    started = time.perf_counter()
    process = subprocess.Popen(
        [str(word) for word in command], stdout=subprocess.DEVNULL, stderr=subprocess.PIPE
    )
    assert process.stderr is not None
    errors = process.stderr.read()
    _, status, usage = os.wait4(process.pid, 0)
    if status:
        raise SystemExit(f"{command[0]} failed:\n{errors.decode()}")
    return Cost(time.perf_counter() - started, usage.ru_maxrss / 1024)


def markdown_table(titles: Sequence[str], rows: Iterable[Sequence[float | str]], digits: int = 2) -> str:
    cells = [[cell if isinstance(cell, str) else f"{cell:.{digits}f}" for cell in row] for row in rows]
    rule = [":--", *["--:"] * (len(titles) - 1)]
    return "".join(f"| {' | '.join(line)} |\n" for line in (titles, rule, *cells))
