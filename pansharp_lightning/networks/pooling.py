"""Networks that pool features over the whole image, made fit for scenes that are taken tile by tile."""

import heapq
import random
from abc import abstractmethod
from collections.abc import Callable, Generator, Iterable, Iterator, Sequence
from contextlib import suppress
from itertools import chain, islice
from typing import NamedTuple

import torch
from torch import Tensor

from pansharp_lightning.imaging.fusion import BatchFunction, Tile
from pansharp_lightning.imaging.masks import refine
from pansharp_lightning.imaging.windows import Window
from pansharp_lightning.networks.base import FittedNetwork

_PIECE, _PIECES = 256, 16  # guide pixels across a piece of a scene's sample, and their number


class Pooled(NamedTuple):
    """Of each channel, as (batch, channels, 1, 1)."""

    mean: Tensor
    largest: Tensor


Steps = Generator[Tensor, Pooled, Tensor]
"""A pass through layers. It yields features to be pooled, is sent the pooled ones, and returns a result."""


class PoolingNetwork(FittedNetwork):
    """Called on a batch, it pools each image. Fitted to a scene, it pools the scene once for all tiles."""

    has_base = False

    @abstractmethod
    def steps(self, ms: Tensor, guide: Tensor) -> Steps:
        """As `forward`, with `pooled = yield features` wherever the network pools."""

    def forward(self, ms: Tensor, guide: Tensor) -> Tensor:
        def pool(features: Tensor) -> Pooled:
            return Pooled(features.mean((2, 3), keepdim=True), features.amax((2, 3), keepdim=True))

        return _result(self.steps(ms, guide), pool)

    @torch.no_grad()
    def fit(self, scene: Iterable[Tile]) -> BatchFunction:
        sample, found = self._sample(iter(scene)), list[Pooled]()
        if not sample:
            return self
        passes = [self.steps(tile.ms[None], tile.guide[None]) for tile in sample]
        masks = [refine(tile.counted, self.ratio) for tile in sample]
        with suppress(StopIteration):
            while True:  # side by side, since each pooling needs those before it
                features = [one.send(found[-1]) if found else next(one) for one in passes]
                found.append(_pooled(features, masks))

        def run(ms: Tensor, guide: Tensor) -> Tensor:
            stored = iter(found)
            return _result(self.steps(ms, guide), lambda _: next(stored))

        return run

    def _sample(self, tiles: Iterator[Tile]) -> list[Tile]:
        """A small scene whole, or pieces from all over a large one. They are the same each time."""
        valid = (tile for tile in tiles if bool(tile.counted.any()))
        first = list(islice(valid, 2))
        if len(first) == 1 and first[0].guide[0].numel() <= _PIECES * _PIECE**2:
            return first
        lots, pieces = random.Random(0), chain.from_iterable(map(self._pieces, chain(first, valid)))
        return heapq.nsmallest(_PIECES, pieces, key=lambda _: lots.random())

    def _pieces(self, tile: Tile) -> Iterator[Tile]:
        rows, cols = (tile.counted[0].any(axis).nonzero()[:, 0].tolist() for axis in (1, 0))
        inside = Window(rows[0], cols[0], rows[-1] + 1 - rows[0], cols[-1] + 1 - cols[0])
        for core in inside.tiles(_PIECE // self.ratio):
            window = core.grown(self.reach).clipped(Window(0, 0, *tile.ms.shape[1:]))
            counted = torch.zeros_like(tile.counted[window.pixels])
            counted[core.within(window).pixels] = tile.counted[core.pixels]
            if bool(counted.any()):  # copies, so that the tile can be freed
                guide = tile.guide[window.scaled(self.ratio).pixels]
                yield Tile(tile.ms[window.pixels].clone(), guide.clone(), counted)


def _pooled(features: Sequence[Tensor], masks: Sequence[Tensor]) -> Pooled:
    """Over the masked pixels of all the (1, channels, height, width) maps together."""
    sums, largest = [], []
    for one, mask in zip(features, masks, strict=True):
        sums.append(
            (one * mask).sum((2, 3), keepdim=True, dtype=torch.promote_types(one.dtype, torch.float32))
        )
        largest.append(one.masked_fill(~mask, -torch.inf).amax((2, 3), keepdim=True))
    count = torch.stack([mask.sum() for mask in masks]).sum()
    return Pooled(torch.stack(sums).sum(0) / count, torch.stack(largest).amax(0))


def _result(steps: Steps, pool: Callable[[Tensor], Pooled]) -> Tensor:
    features = next(steps)
    while True:
        pooled = pool(features)
        try:
            features = steps.send(pooled)
        except StopIteration as end:
            result: Tensor = end.value
            return result
