"""`Auto2` on a CPU without gradients: torch works on the MS's grid, and compiled loops do the rest."""

from collections.abc import Sequence

import numpy as np
import torch
from torch import Tensor, nn

from pansharp_lightning.compiled import auto, auto_filters, auto_rows, auto_statistics
from pansharp_lightning.compiled.auto_layers import Layer
from pansharp_lightning.compiled.auto_rings import Block, Ring
from pansharp_lightning.imaging.windows import Window
from pansharp_lightning.networks.auto import network as reference
from pansharp_lightning.networks.auto.first_network import WIDE
from pansharp_lightning.networks.auto.local_gains import NEAR, WINDOW, Regression
from pansharp_lightning.networks.auto.network import Auto2
from pansharp_lightning.networks.auto.refiner import JointRefiner

BLOCK = 256
"""About how many MS pixels across are swept at once. It bounds the memory."""
AT_ONCE = 2**17
"""How many values of the MS are taken together on its own grid, so that they stay near the cache."""

_WINDOWS = [np.pad(one.taps.flatten(), auto_statistics.REACH - one.reach) for one in (WIDE, WINDOW, NEAR)]
_SETTINGS = np.append(
    _WINDOWS, (reference.LEAST_LEVEL, reference.LOCAL_SHIFT_PRIOR, reference.LARGEST)
).astype(np.float32)


def sharpened(network: Auto2, ms: Tensor, guide: Tensor, wanted: Window, scene: Regression) -> Tensor:
    """The network's result for a batch. It is zero outside of `wanted`, and in the bands that it skips."""
    ratio, whole, refiner = network.ratio, Window(0, 0, *ms.shape[-2:]), _prepared(network.refiner)
    wanted, fused = wanted.clipped(whole), np.empty((*ms.shape[:2], *guide.shape[2:]), np.float32)
    (top, bottom), (left, right) = wanted.scaled(ratio).ranges
    fused[..., :top, :] = fused[..., bottom:, :] = fused[..., :left] = fused[..., right:] = 0
    fused[:, [band for band in range(network.bands) if band not in network.outputs]] = 0
    for one_ms, one_guide, result in zip(ms, guide, fused, strict=True):
        for core in wanted.even_tiles(BLOCK):
            outer = core.grown(network.reach).clipped(whole)
            fine, block = (
                outer.scaled(ratio).pixels,
                Block(*(range(*one) for one in core.within(outer).ranges)),
            )
            base, rims = _base(
                network, one_ms[outer.pixels].contiguous(), one_guide[fine].contiguous(), scene, block
            )
            refiner.sharpen(result, (outer.row, outer.col), base, rims, block, network.outputs)
    return torch.from_numpy(fused)


def _prepared(refiner: JointRefiner) -> auto.Refiner:
    def arrays(layer: nn.Conv2d) -> Layer:
        assert layer.bias is not None
        return layer.weight.detach().numpy(), layer.bias.detach().numpy()

    body = [arrays(layer) for layer in refiner.body.modules() if isinstance(layer, nn.Conv2d)]
    others = {name: arrays(layer) for name, layer in refiner.named_children() if isinstance(layer, nn.Conv2d)}
    return auto.Refiner(body, **others)


def _base(
    network: Auto2, ms: Tensor, guide: Tensor, scene: Regression, block: Block
) -> tuple[auto_rows.Base, auto_rows.Rims]:
    (bands, height, width), margin = ms.shape, network.refiner.reach + auto_statistics.REACH
    seen, (grey, *of_guide) = network.base.seen(guide), network.of_guide(guide, scene)
    own, shared = (
        block.ring(n, len(block.rows) + 2 * margin, size, margin) for n, size in ((bands, 4), (1, 3))
    )
    gains, size = block.zeros(len(seen), *ms.shape), max(1, AT_ONCE // (height * width))

    def put(ring: Ring, first: int, images: Sequence[Tensor]) -> None:
        for channel, image in enumerate(images):
            auto_statistics.put(ring, first, channel, image.contiguous().numpy(), block.rows.start - margin)

    put(shared, 0, of_guide)
    for first in range(0, bands, size):
        some = slice(first, first + size)
        fit = network.base.fit_locally(ms, seen, scene, some)
        put(own, first, (ms[some], fit.high, fit.evenly_predicted, fit.high - fit.predicted))
        for target, gain in zip(gains, fit.gains, strict=True):
            target[some] = gain.numpy()
    base = auto_rows.Base(
        ms.numpy(),
        guide.numpy(),
        torch.cat(seen).numpy(),
        gains.reshape(-1, height, width),
        scene.gains.float().flatten().contiguous().numpy(),
        scene.krige.both_ways,
        network.base.bilinear.both_ways,
        auto_statistics.Fit(own, shared, _constants(network, scene), _SETTINGS),
    )
    coarse = torch.cat([grey, ms]).numpy()
    darkest = np.empty_like(coarse)
    auto_filters.least_near(coarse, reference.RIM_REACH, block.zeros(width + 64), darkest)
    return base, auto_rows.Rims(
        darkest, scene.dark.float().numpy(), reference.RIM_TAKEN_BACK if len(guide) == 1 else 0.0
    )


def _constants(network: Auto2, scene: Regression) -> np.ndarray:
    floor, guide_floor, *even = network.of_scene(scene)
    dark, spread = scene.dark[network.guide_bands :], scene.spread[network.guide_bands :] + 1e-10
    shift = (4 * scene.shift).clamp(-reference.LARGEST, reference.LARGEST)
    return (
        torch.stack([floor, guide_floor, dark, spread, scene.gains.sum(0), *even, *shift], 1).float().numpy()
    )
