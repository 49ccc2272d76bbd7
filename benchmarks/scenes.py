"""`pansharp sharpen` beside gdal_pansharpen and orthority, its memory, and DSen2 beside plain PyTorch.

    python benchmarks/scenes.py PAN MS CHECKPOINT [--gdal COMMAND] [--oty COMMAND] [--only PART]

PAN and MS are a WorldView-3 pair, and CHECKPOINT a default dsen2 for it. The scenes take 15 GB in TMPDIR.
"""

import argparse
import statistics
import sys
import tempfile
import time
from pathlib import Path

import peers
import rasterio
import torch
from common import Cost, large_pair, measure
from peers import LAYOUT, creation_flags
from plain import PlainDSen2

from pansharp_lightning import assess, degrade_files, load_checkpoint, sharpen
from pansharp_lightning.cli.process import keep_freed_memory
from pansharp_lightning.imaging.windows import Window

SHARPEN = [sys.executable, "-m", "pansharp_lightning", "sharpen", "-q", "--sensor", "wv3", "--device", "cpu"]
DEFLATE = ["COMPRESS=DEFLATE", "PREDICTOR=2", "ZLEVEL=1", "NUM_THREADS=ALL_CPUS"]


def compare(title: str, commands: dict[str, list[object]], out: Path, rounds: int) -> None:
    """Each command's median over interleaved rounds, as a ratio to the first's."""
    costs: dict[str, list[Cost]] = {name: [] for name in commands}
    for _ in range(rounds):
        for name, command in commands.items():
            costs[name].append(measure(command))
            out.unlink()
    medians = {name: Cost(*map(statistics.median, zip(*runs, strict=True))) for name, runs in costs.items()}
    peer = next(iter(medians.values()))
    print(title)
    for name, cost in medians.items():
        print(
            f"  {name:<12}{cost.seconds:6.1f} s {cost.seconds / peer.seconds:6.2f}× {cost.megabytes:6.0f} MB"
        )


def speed(args: argparse.Namespace, scratch: Path) -> None:
    (pan, ms), out = large_pair(args.pan, args.ms, scratch / "speed", 8192), scratch / "out.tif"

    def ours(compress: str, *methods: str) -> dict[str, list[object]]:
        return {name: [*SHARPEN, pan, ms, out, "--method", name, "--compress", compress] for name in methods}

    gdal, oty = (peer.command(pan, ms, out) for peer in peers.peers(args))
    for compress, options in (("none", LAYOUT), ("deflate", LAYOUT + DEFLATE)):
        commands = {"GDAL": [*gdal, *creation_flags(options)], **ours(compress, "brovey", "mtf_glp_fs")}
        compare(f"PAN 8192², compression {compress}", commands, out, 5 if compress == "none" else 3)
    commands = {"orthority": [*oty, *creation_flags(LAYOUT + DEFLATE)], **ours("deflate", "gs")}
    compare("PAN 8192², compression deflate", commands, out, 1)


def memory(args: argparse.Namespace, scratch: Path) -> None:
    for side in (8192, 25_920):
        pan, ms = large_pair(args.pan, args.ms, scratch / str(side), side)
        cost = measure([*SHARPEN, pan, ms, scratch / "out.tif", "--method", "mtf_glp_fs", "--overwrite"])
        print(f"mtf_glp_fs on a PAN of {side}²: {cost.seconds:5.1f} s, {cost.megabytes:4.0f} MB at the peak")


@torch.no_grad()
def plain_tiles(checkpoint: Path, pan: torch.Tensor, ms: torch.Tensor) -> torch.Tensor:
    """The checkpoint's weights in `PlainDSen2`, on the engine's tiles and margins."""
    model, network = load_checkpoint(checkpoint).model, PlainDSen2()
    for plain, trained in zip(network.parameters(), model.parameters(), strict=True):
        plain.copy_(trained)
    bounds, fused = Window(0, 0, *ms.shape[1:]), torch.empty(len(ms), *pan.shape[1:])
    for core in bounds.tiles(64):
        tile = core.grown(model.reach).clipped(bounds)
        inputs = model.ms_scaling(ms[tile.pixels]), model.guide_scaling(pan[tile.scaled(4).pixels])
        result = model.ms_scaling.undo(network(*(image[None] for image in inputs))[0])
        fused[core.scaled(4).pixels] = result[core.within(tile).scaled(4).pixels]
    return fused


def network(args: argparse.Namespace, scratch: Path) -> None:
    def read(path: Path) -> torch.Tensor:
        with rasterio.open(path) as file:
            return torch.from_numpy(file.read(out_dtype="float32"))

    degrade_files(args.pan, args.ms, scratch, "wv3")
    low = [read(scratch / name) for name in ("pan.tif", "ms.tif")]
    full, results = [read(args.pan)[:, :1024, :1024], read(args.ms)[:, :256, :256]], []
    for name, run in (
        ("plain fp32", lambda *pair: plain_tiles(args.checkpoint, *pair)),
        ("pansharp", lambda *pair: sharpen(*pair, checkpoint=args.checkpoint, device="cpu")),
    ):
        ergas = assess(run(*low), read(scratch / "reference.tif"), sensor="wv3")["ergas"]
        started = time.perf_counter()
        run(*full)
        results.append(time.perf_counter() - started)
        seconds = results[-1]
        print(f"DSen2, {name:<11}{seconds:6.1f} s, {results[0] / seconds:.2f}× as fast, ERGAS {ergas:.4f}")
        keep_freed_memory()  # as the command does


if __name__ == "__main__":
    parts = {"speed": speed, "memory": memory, "network": network}
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    for name in ("pan", "ms", "checkpoint"):
        parser.add_argument(name, type=Path)
    peers.add_arguments(parser)
    parser.add_argument("--only", choices=parts)
    arguments = parser.parse_args()
    for part in [arguments.only] if arguments.only else parts:
        with tempfile.TemporaryDirectory() as folder:
            parts[part](arguments, Path(folder))
