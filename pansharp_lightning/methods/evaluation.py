"""Scoring methods side by side on the test images."""

import time
from collections.abc import Mapping
from statistics import fmean, stdev
from typing import NamedTuple

import torch
from lightning import LightningModule
from torch import Tensor, nn

from pansharp_lightning.data.samples import Example, Images
from pansharp_lightning.errors import TrainingDiverged, UserError
from pansharp_lightning.imaging.fusion import Fusion, fuse
from pansharp_lightning.imaging.optics import Optics
from pansharp_lightning.metrics import FullScores, ReducedScores, Score

Scores = dict[str, dict[str, Score]]
"""Each index under `reduced`, `full`, and `truth` where full resolution has a reference."""


def require_finite(values: Tensor, what: str) -> None:
    if not bool((values.abs() < 1e12).all()):  # beyond that, the squares in the scores overflow
        raise TrainingDiverged(f"The {what} is not finite, or far out of range.")


def sharpen_example(method: Fusion, example: Example) -> tuple[Tensor, Images]:
    """The method's result and the example's images, cut to the core, as batches of one."""
    ms, guide, mask, reference = example.images
    fine = example.core.scaled(method.optics.ratio).pixels
    fused = fuse(method, ms, guide, mask)[fine]
    reference = None if reference is None else reference[fine][None]
    return fused[None], Images(ms[example.core.pixels][None], guide[fine][None], mask[fine][None], reference)


class ImageScores(NamedTuple):
    """The indexes of one method on one image."""

    number: int
    method: str
    section: str
    image: str
    values: dict[str, float]


class Evaluation(LightningModule):
    """After `Trainer.test`, every process holds the same `images`, their means in `scores`, and the times."""

    def __init__(
        self, methods: Mapping[str, Fusion], optics: Optics, full_scale: float, warm_up: bool = False
    ) -> None:
        """`warm_up` runs each method once before it is timed, as a first call designs filters and kernels."""
        super().__init__()
        self.methods, self.warm_up = dict(methods), warm_up
        self.networks = nn.ModuleList(method for method in methods.values() if isinstance(method, nn.Module))
        self.reduced, self.full = ReducedScores(optics, full_scale), FullScores(optics, full_scale)
        self.scores: dict[str, Scores] = {}
        self.images: list[ImageScores] = []
        self.seconds_per_megapixel: dict[str, float] = {}

    def on_test_epoch_start(self) -> None:
        self.images, self._seconds, self._pixels = [], dict.fromkeys(self.methods, 0.0), 0

    def test_step(self, example: Example, batch_idx: int) -> None:
        if not example.counted:
            return
        number = batch_idx * self.trainer.world_size + self.global_rank
        self._pixels += example.images.mask.numel()
        for name, method in self.methods.items():
            if self.warm_up and batch_idx == 0:
                sharpen_example(method, example)
            started = self._clock()
            fused, (ms, guide, mask, reference) = sharpen_example(method, example)
            self._seconds[name] += self._clock() - started
            require_finite(fused, f"{name} result for {example.name}")
            full, sections = example.resolution == "full", {}
            if full:
                sections["full"] = _values(self.full, fused, ms, guide, mask)
            if reference is not None:
                sections["truth" if full else "reduced"] = _values(self.reduced, fused, reference, mask)
            self.images += [ImageScores(number, name, s, example.name, v) for s, v in sections.items() if v]

    def _clock(self) -> float:
        if self.device.type == "cuda":
            torch.cuda.synchronize(self.device)
        return time.perf_counter()

    def on_test_epoch_end(self) -> None:
        own = (self.images, self._seconds, self._pixels)
        shares = [own] * self.trainer.world_size
        if len(shares) > 1:
            with torch.inference_mode(False):
                torch.distributed.all_gather_object(shares, own)
        images, seconds, pixels = zip(*shares, strict=True)
        self.images = sorted((one for share in images for one in share), key=lambda one: one.number)
        if not self.images:
            raise UserError(
                "There is nothing to score: no image had a valid pixel. Check the images' nodata."
            )
        self.scores = {name: _means([i for i in self.images if i.method == name]) for name in self.methods}
        self.seconds_per_megapixel = {
            name: 1e6 * sum(share[name] for share in seconds) / sum(pixels) for name in self.methods
        }


def _values(metric: ReducedScores | FullScores, *images: Tensor) -> dict[str, float]:
    """The indexes of one image, or none if it has no valid pixel."""
    metric.reset()
    metric.update(*images)
    counts, values, _ = metric.sums.tolist()
    return dict(zip(metric.names, values, strict=True)) if counts[0] else {}


def _means(images: list[ImageScores]) -> Scores:
    def score(values: list[float]) -> Score:
        count = len(values)
        return Score(fmean(values), stdev(values) / count**0.5 if count > 1 else None, count)

    sections = {s: [one.values for one in images if one.section == s] for s in ("reduced", "full", "truth")}
    return {
        section: {index: score([row[index] for row in rows]) for index in rows[0]}
        for section, rows in sections.items()
        if rows
    }
