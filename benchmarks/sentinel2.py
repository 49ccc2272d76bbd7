"""FUSE on a scene that it never saw, its cost beside DSen2's, and a whole Sentinel-2 tile.

    python benchmarks/sentinel2.py DATA FUSE_CHECKPOINT DSEN2_CHECKPOINT [--only PART]

The tile takes 6 GB in TMPDIR.
"""

import argparse
import sys
import tempfile
from collections.abc import Callable
from pathlib import Path
from typing import NamedTuple

from common import markdown_table, measure, mirror_tiled
from real_scenes import malmo

from pansharp_lightning import assess, degrade_files, sharpen_files
from pansharp_lightning.classical import METHODS
from pansharp_lightning.cli.process import keep_freed_memory
from pansharp_lightning.sensor import load_sensor

SHARPEN = [sys.executable, "-m", "pansharp_lightning", "sharpen", "-q", "--device", "cpu", "--overwrite"]


class Given(NamedTuple):
    data: Path
    fuse: Path
    dsen2: Path


def adaptation(given: Given, scratch: Path) -> str:
    """Malmö one scale down, so that adaptation, a scale further down, never sees the reference."""
    scene, out = malmo(given.data, scratch), scratch / "out.tif"
    degrade_files(scene.pan, scene.ms, scratch, scene.sensor)

    def scores(**options: object) -> list[float]:
        pair = scratch / "pan.tif", scratch / "ms.tif"
        sharpen_files(*pair, out, sensor=scene.sensor, overwrite=True, **options)
        found = assess(out, scratch / "reference.tif", sensor=scene.sensor)
        return [found[index] for index in ("ergas", "sam", "q2n")]

    best, name = min((scores(method=name), name) for name in METHODS)
    rows = [
        [f"`{name}`, the best classical method", *best],
        ["FUSE from Virginia", *scores(checkpoint=given.fuse)],
        ["The same after `--adapt 60`", *scores(checkpoint=given.fuse, adapt=60)],
        ["`--method fuse`: 60 s from scratch", *scores(method="fuse")],
    ]
    return markdown_table(["On Malmö", "ERGAS", "SAM", "Q2n"], rows, 3)


def _granule(data: Path, folder: Path, side: int) -> Path:
    """Virginia's twelve bands, mirrored to `side` pixels at 10 m."""
    folder.mkdir()
    sensors = load_sensor("sentinel2"), load_sensor("sentinel2_60m")
    sides = {band.name: side // sensor.ratio for sensor in sensors for band in sensor.ms}
    for name, own in (sides | {band.name: side for band in sensors[0].guide}).items():
        mirror_tiled(data / "s2_virginia" / f"s2_{name}.jp2", folder / f"s2_{name}.tif", own)
    return folder


def speed(given: Given, scratch: Path) -> str:
    command = [*SHARPEN, _granule(given.data, scratch / "part", 1536), scratch / "out.tif", "--checkpoint"]
    dsen2, fuse = measure([*command, given.dsen2]), measure([*command, given.fuse])
    rows = [
        [name, cost.seconds, f"{cost.seconds / dsen2.seconds:.2f}", f"{cost.megabytes:,.0f}"]
        for name, cost in (("DSen2", dsen2), ("FUSE", fuse))
    ]
    return markdown_table(["1,536² pixels", "Seconds", "Over DSen2's", "Peak MB"], rows, 1)


def tile(given: Given, scratch: Path) -> str:
    command = [*SHARPEN, _granule(given.data, scratch / "tile", 10_980), scratch / "out.tif"]
    ways = {"`mtf_glp_fs`": ["--method", "mtf_glp_fs"], "FUSE": ["--checkpoint", given.fuse]}
    costs = {name: measure([*command, *options]) for name, options in ways.items()}
    peer = next(iter(costs.values())).seconds
    rows = [
        [name, f"{cost.seconds:.0f}", cost.seconds / peer, f"{cost.megabytes:,.0f}"]
        for name, cost in costs.items()
    ]
    return markdown_table(["10,980² pixels", "Seconds", "Over `mtf_glp_fs`'s", "Peak MB"], rows, 1)


PARTS: dict[str, Callable[[Given, Path], str]] = {"adaptation": adaptation, "speed": speed, "tile": tile}


def table(part: str, given: Given) -> str:
    keep_freed_memory()  # as the command does
    with tempfile.TemporaryDirectory() as folder:
        return PARTS[part](given, Path(folder))


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    for argument in Given._fields:
        parser.add_argument(argument, type=Path)
    parser.add_argument("--only", choices=PARTS)
    args = parser.parse_args()
    for one in [args.only] if args.only else PARTS:
        print(table(one, Given(args.data, args.fuse, args.dsen2)), flush=True)
