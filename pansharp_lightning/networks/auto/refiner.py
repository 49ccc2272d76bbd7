"""The layers of `Auto2`: what the bands show together tells how each of them is to be corrected."""

import torch
import torch.nn.functional as F
from torch import Tensor, nn

from pansharp_lightning.networks.base import ResidualBlock, conv, zero_conv
from pansharp_lightning.networks.layers import can_be_bypassed

STATISTICS = 19
"""Channels of the input after the two details. The first three are images, and the last two the shift."""
IMAGES, MISFIT = 3, 2


class JointRefiner(nn.Module):
    """From each band's two details and local statistics to its correction. Any number of bands will do.

    It works on the MS's grid, with the fine pixels as channels. The deep layers run once, on the mean over
    the bands, and a shallow head runs on each band. The correction is the sum of a filter of the inputs, a
    free part, the two details under gates, a small move of the detail, and the band's misfit spread over the
    fine pixels by kernels that follow the guide's edges.
    """

    def __init__(self, ratio: int, width: int, blocks: int) -> None:
        super().__init__()
        self.ratio, self.cell, self.reach = ratio, ratio**2, 2 * blocks + 2
        inputs, deep, head = 2 * self.cell + STATISTICS, width + width // 2, width - width // 4
        self.embed = conv(inputs, head, 1)
        self.body = nn.Sequential(
            conv(inputs + head, deep), nn.ReLU(inplace=True), *(ResidualBlock(deep) for _ in range(blocks))
        )
        self.context, self.kernels = conv(deep, head, 1), zero_conv(deep, 9 * self.cell, 1)
        self.head = conv(head, head)
        self.filter = zero_conv(2 * self.cell + IMAGES, self.cell)
        self.outputs = zero_conv(head, 3 * self.cell + 2, 1)
        self.follow = zero_conv(2, 2, 1)
        self._built = self._layout()

    def _layout(self) -> list[object]:
        layers = [(type(one), one.extra_repr(), getattr(one, "scale", None)) for one in self.modules()]
        return [*layers, *(tuple(one.shape) for one in self.parameters())]

    def is_as_built(self) -> bool:
        """Whether its weights tell all that it does: no layer has been replaced, and none has a hook."""
        return vars(self).get("_built") == self._layout() and all(map(can_be_bypassed, self.modules()))

    @property
    def last_layers(self) -> list[nn.Module]:
        """The correction is proportional to their weights and biases."""
        return [self.kernels, self.filter, self.outputs, self.follow]

    def forward(self, inputs: Tensor) -> Tensor:
        """(batch, bands, h, w, channels) to (batch, bands, ratio·h, ratio·w)"""
        embedded = self.embedded(inputs)
        return self.correction(
            inputs, embedded, *self.shared(self.summed(inputs, embedded) / inputs.shape[1])
        )

    def embedded(self, inputs: Tensor) -> Tensor:
        return _on_bands(self.embed, inputs)

    def summed(self, inputs: Tensor, embedded: Tensor) -> Tensor:
        """The share of these bands in the sum over all."""
        return torch.cat([inputs.sum(1), embedded.relu().sum(1)], -1)

    def shared(self, mean: Tensor) -> tuple[Tensor, Tensor]:
        """From the mean of `summed`, what `correction` needs for any band."""
        features = self.body(mean.movedim(-1, 1))
        return self.context(features).movedim(1, -1)[:, None], self.kernels(features).movedim(1, -1)[:, None]

    def correction(self, inputs: Tensor, embedded: Tensor, context: Tensor, kernels: Tensor) -> Tensor:
        cell, (height, width) = self.cell, inputs.shape[2:4]
        features = (embedded + context).relu()
        features = features + _on_bands(self.head, features).relu()
        *gates, free, move = _on_bands(self.outputs, features).split([cell, cell, cell, 2], -1)
        details = inputs[..., :cell], inputs[..., cell : 2 * cell]
        misfit = F.pad(inputs[..., 2 * cell + MISFIT, None], (0, 0, 1, 1, 1, 1))
        around = (misfit[:, :, row : row + height, col : col + width] for row in range(3) for col in range(3))
        cells = _on_bands(self.filter, inputs[..., : 2 * cell + IMAGES]) + free
        for weight, value in zip((*gates, *kernels.split(cell, -1)), (*details, *around), strict=True):
            cells = torch.addcmul(cells, weight, value)
        move = move + _on_bands(self.follow, inputs[..., -2:])
        return self._moved(cells, details[1], move)

    def _moved(self, cells: Tensor, detail: Tensor, move: Tensor) -> Tensor:
        """`cells` as an image, plus the change that a small `move` makes in `detail`."""
        ratio, (height, width) = self.ratio, cells.shape[2:4]
        image = F.pad(_blocks(detail, ratio).flatten(-2).flatten(2, 3), (1, 1, 1, 1))
        slopes = image[..., :-2, 1:-1] - image[..., 2:, 1:-1], image[..., 1:-1, :-2] - image[..., 1:-1, 2:]
        result = _blocks(cells, ratio).flatten(-2)
        for slope, step in zip(slopes, move.repeat_interleave(ratio, 3).unbind(-1), strict=True):
            result = torch.addcmul(result, slope.unflatten(2, (height, ratio)), step[:, :, :, None])
        return result.reshape(*cells.shape[:2], height * ratio, width * ratio)


def _on_bands(layer: nn.Module, images: Tensor) -> Tensor:
    """A convolution of each band of (batch, bands, h, w, channels)."""
    result: Tensor = layer(images.flatten(0, 1).movedim(-1, 1))
    return result.movedim(1, -1).unflatten(0, images.shape[:2])


def _blocks(cells: Tensor, ratio: int) -> Tensor:
    """(..., h, w, ratio²) to (..., h, ratio, w, ratio)"""
    return cells.unflatten(-1, (ratio, ratio)).transpose(-3, -2)
