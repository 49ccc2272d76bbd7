"""`Auto2` on a CPU without gradients: torch works on the MS's grid, and compiled loops do the rest."""

from typing import TYPE_CHECKING

import numpy as np
import torch
from torch import Tensor, nn

from pansharp_lightning.compiled import auto, auto_filters, auto_rows
from pansharp_lightning.compiled.auto_layers import Layer, Ring
from pansharp_lightning.imaging.windows import Window
from pansharp_lightning.networks.auto.local_gains import Regression
from pansharp_lightning.networks.auto.refiner import STATISTICS, JointRefiner

if TYPE_CHECKING:
    from pansharp_lightning.networks.auto.network import Auto2

BLOCK = 256
"""About how many MS pixels across are swept at once. It bounds the memory."""
AT_ONCE = 2**17
"""How many values of the MS are taken together on its own grid, so that they stay near the cache."""


def sharpened(network: "Auto2", ms: Tensor, guide: Tensor, wanted: Window, scene: Regression) -> Tensor:
    """The network's result for a batch. It is zero outside of `wanted`, and in the bands that it skips."""
    ratio, whole, refiner = network.ratio, Window(0, 0, *ms.shape[-2:]), _prepared(network.refiner)
    fused = torch.zeros(*ms.shape[:2], *guide.shape[2:], dtype=ms.dtype, device=ms.device)
    for one_ms, one_guide, result in zip(ms, guide, fused, strict=True):
        for core in wanted.clipped(whole).even_tiles(BLOCK):
            outer = core.grown(network.reach).clipped(whole)
            fine, block = (
                outer.scaled(ratio).pixels,
                auto.Block(*(range(*one) for one in core.within(outer).ranges)),
            )
            base, rims = _base(
                network, one_ms[outer.pixels].contiguous(), one_guide[fine].contiguous(), scene, block
            )
            refiner.sharpen(result.numpy(), (outer.row, outer.col), base, rims, block, network.outputs)
    return fused


def _prepared(refiner: JointRefiner) -> auto.Refiner:
    def arrays(layer: nn.Conv2d) -> Layer:
        assert layer.bias is not None
        return layer.weight.detach().numpy(), layer.bias.detach().numpy()

    body = [arrays(layer) for layer in refiner.body.modules() if isinstance(layer, nn.Conv2d)]
    others = {name: arrays(layer) for name, layer in refiner.named_children() if isinstance(layer, nn.Conv2d)}
    return auto.Refiner(body, **others)


def _base(
    network: "Auto2", ms: Tensor, guide: Tensor, scene: Regression, block: auto.Block
) -> tuple[auto_rows.Base, auto_rows.Rims]:
    (bands, height, width), reach = ms.shape, network.refiner.reach
    seen, of_guide = torch.stack(network.base.seen(guide)), network._of_guide(guide, scene)
    gains, constants = torch.empty_like(seen), np.zeros((bands, STATISTICS), np.float32)
    size, local = max(1, AT_ONCE // (height * width)), None
    for first in range(0, bands, size):
        own = slice(first, first + size)
        part = scene.of_bands(own)
        fit = network.base.fit_locally(ms[own], list(seen[:, own]), part)
        statistics, *units = network._statistics(ms[own], of_guide, part, fit)
        gains[:, own] = torch.stack(fit.gains)
        images, varying = list(units), np.full(STATISTICS, -1, np.intp)
        for n, statistic in enumerate(statistics):
            if statistic.shape[-2:] == (1, 1):
                constants[own, n] = statistic.flatten().numpy()
            else:
                varying[n] = len(images)
                images.append(statistic)
        local = local or block.whole(bands, len(images), reach)
        _put(
            local, own, images, range(max(block.rows.start - reach, 0), min(block.rows.stop + reach, height))
        )
    assert local is not None
    even_gains = scene.gains.float().flatten().contiguous().numpy()
    planes = ms.numpy(), guide.numpy(), seen.flatten(0, 1).numpy(), gains.flatten(0, 1).numpy()
    taps = scene.krige.both_ways, network.base.bilinear.both_ways
    base = auto_rows.Base(*planes, even_gains, *taps, local, varying, constants)
    coarse = torch.cat([of_guide[0], ms]).numpy()
    darkest = np.empty_like(coarse)
    auto_filters.least_near(coarse, 2, np.empty(width + 4, np.float32), darkest)
    return base, auto_rows.Rims(darkest, scene.dark.float().numpy(), 0.7 if len(guide) == 1 else 0.0)


def _put(local: Ring, bands: slice, images: list[Tensor], rows: range) -> None:
    values, width = local.values[bands], images[0].shape[-1]
    begin, end = max(local.left, 0), min(local.left + local.cols, width)
    values[..., : begin - local.left] = values[..., end - local.left :] = 1
    split = min(rows.stop, (rows.start // values.shape[1] + 1) * values.shape[1])
    for top, bottom in ((rows.start, split), (split, rows.stop)):
        target = values[:, top % values.shape[1] :][
            :, : bottom - top, :, begin - local.left : end - local.left
        ]
        for n, image in enumerate(images):
            target[:, :, n] = image.numpy()[:, top:bottom, begin:end]
