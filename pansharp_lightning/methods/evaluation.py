"""Scoring methods side by side on the test images."""

import time
from collections.abc import Callable, Mapping
from statistics import fmean, stdev
from typing import Any, NamedTuple

import torch
from lightning import Callback, Trainer
from torch import Tensor, nn

from pansharp_lightning.data.batches import as_examples
from pansharp_lightning.data.module import SharpeningData
from pansharp_lightning.data.samples import Example, Images
from pansharp_lightning.errors import TrainingDiverged, UserError
from pansharp_lightning.imaging.fusion import Fusion, fuse
from pansharp_lightning.metrics import FullScores, ReducedScores, Score

Scores = dict[str, dict[str, Score]]
"""Each index under `reduced`, `full`, and `truth` where full resolution has a reference."""

LARGEST = 1e12
"""Beyond this, the squares in the scores overflow."""


def require_finite(values: Tensor, what: str) -> None:
    if not bool((values.abs() < LARGEST).all()):
        raise TrainingDiverged(f"The {what} is not finite, or far out of range.")


def sharpen_example(method: Fusion, example: Example) -> tuple[Tensor, Images]:
    """The method's result and the example's images, cut to the core, as batches of one."""
    ms, guide, mask, _ = example.images
    fine = example.core.scaled(method.optics.ratio).pixels
    with torch.autocast(ms.device.type, enabled=False):  # a network autocasts its own layers
        fused = fuse(method, ms, guide, mask)[fine].to(ms.dtype)
    return fused[None], core_of(example, method.optics.ratio)


def core_of(example: Example, ratio: int) -> Images:
    """The example's images, cut to the core, as batches of one."""
    (ms, guide, mask, reference), fine = example.images, example.core.scaled(ratio).pixels
    reference = None if reference is None else reference[fine][None]
    return Images(ms[example.core.pixels][None], guide[fine][None], mask[fine][None], reference)


def image_scores(metric: ReducedScores | FullScores, *images: Tensor) -> dict[str, float]:
    """The indexes of one image, or none if it has no valid pixel."""
    metric.reset()
    with torch.autocast(images[0].device.type, enabled=False):
        metric.update(*images)
    counts, values, _ = metric.sums.tolist()
    return dict(zip(metric.names, values, strict=True)) if counts[0] else {}


class ImageScores(NamedTuple):
    """The indexes of one method on one image."""

    number: int
    """Of its batch, counted over all processes."""
    method: str
    section: str
    image: str
    values: dict[str, float]


class Evaluation(Callback):
    """Scores the module's model in `Trainer.test`, or else the `methods` that it is given.

    Afterwards every process holds the same `images`, their means in `scores`, and the times.
    """

    def __init__(self, methods: Mapping[str, Fusion] | None = None, warm_up: bool = False) -> None:
        """`warm_up` runs each method once before it is timed, as a first call designs filters and kernels."""
        self.methods, self.warm_up = methods, warm_up
        self.scores: dict[str, Scores] = {}
        self.images: list[ImageScores] = []
        self.seconds_per_megapixel: dict[str, float] = {}
        self.on_result: Callable[[str, Example, Tensor], None] | None = None
        """It is given each method's name, with each example and its result."""

    def on_test_start(self, trainer: Trainer, pl_module: Any) -> None:
        self._methods = dict(self.methods or {"model": pl_module.sharpener})
        for method in self._methods.values():
            if isinstance(method, nn.Module):
                method.to(pl_module.device).eval()
        if isinstance(data := trainer.datamodule, SharpeningData):  # type: ignore[attr-defined]
            optics, peak = data.optics, data.prepared.full_scale
        else:
            optics = pl_module.sharpener.optics
            peak = float(getattr(pl_module.sharpener, "full_scale", optics.sensor.max_value or 1))
        self._reduced, self._full = ReducedScores(optics, peak), FullScores(optics, peak)
        self.images, self._seconds, self._pixels = [], dict.fromkeys(self._methods, 0.0), 0

    def on_test_batch_end(
        self, trainer: Trainer, _: Any, __: Any, batch: Any, batch_idx: int, dataloader_idx: int = 0
    ) -> None:
        number = batch_idx * trainer.world_size + trainer.global_rank
        for example in as_examples(batch, number):
            if example.counted:
                self._score(example, number)

    def _score(self, example: Example, number: int) -> None:
        for name, method in self._methods.items():
            if self.warm_up and not self._pixels:
                sharpen_example(method, example)
            started = _clock(example.images.ms.device)
            fused, (ms, guide, mask, reference) = sharpen_example(method, example)
            self._seconds[name] += _clock(fused.device) - started
            require_finite(fused, f"{name} result for {example.name}")
            if self.on_result is not None:
                self.on_result(name, example, fused)
            full, sections = example.resolution == "full", {}
            if full:
                sections["full"] = image_scores(self._full, fused, ms, guide, mask)
            if reference is not None:
                sections["truth" if full else "reduced"] = image_scores(self._reduced, fused, reference, mask)
            self.images += [ImageScores(number, name, s, example.name, v) for s, v in sections.items() if v]
        self._pixels += example.images.mask.numel()

    def on_test_epoch_end(self, trainer: Trainer, pl_module: Any) -> None:
        own = (self.images, self._seconds, self._pixels)
        shares = [own] * trainer.world_size
        if len(shares) > 1:
            with torch.inference_mode(False):
                torch.distributed.all_gather_object(shares, own)
        images, seconds, pixels = zip(*shares, strict=True)
        self.images = sorted((one for share in images for one in share), key=lambda one: one.number)
        if not self.images:
            raise UserError(
                "There is nothing to score: no image had a valid pixel. Check the images' nodata."
            )
        self.scores = {name: _means([i for i in self.images if i.method == name]) for name in self._methods}
        self.seconds_per_megapixel = {
            name: 1e6 * sum(share[name] for share in seconds) / sum(pixels) for name in self._methods
        }
        if self.methods is None:
            pl_module.log_dict(flat_means(self.scores["model"]), sync_dist=True)


def flat_means(scores: Scores) -> dict[str, float]:
    return {f"test/{part}/{index}": one.mean for part, row in scores.items() for index, one in row.items()}


def _clock(device: torch.device) -> float:
    if device.type == "cuda":
        torch.cuda.synchronize(device)
    return time.perf_counter()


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
