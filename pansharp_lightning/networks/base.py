"""What every network is, and the layers that they share."""

import math
from abc import ABC, abstractmethod
from collections.abc import Callable, Iterable, Sequence
from functools import partial
from typing import ClassVar, TypeVar

import torch
from torch import Tensor, nn

from pansharp_lightning.arguments import RemembersArguments
from pansharp_lightning.imaging.fusion import BatchFunction, Tile, tiles_of
from pansharp_lightning.imaging.optics import Optics
from pansharp_lightning.networks.layers import Chain, ResidualBlock, conv

Layer = TypeVar("Layer", bound=nn.Module)


class Network(nn.Module, ABC, RemembersArguments):
    """Normalised MS (batch, bands, h, w) and guide (batch, guide bands, r·h, r·w) to the sharpened bands.

    It may run under bf16 autocast, whose 8 bits cannot hold an 11-bit value. So the layers should predict a
    detail that is added to an fp32 interpolation: `optics` never autocasts, and fp32 + bf16 is fp32.

    A checkpoint stores the arguments of a subclass's constructor, so all but `optics` should be plain data.

    Args:
        optics: The sensor and its convention, from `make_optics` or a DataModule's `optics`.

    Attributes:
        ratio: How many guide pixels lie across an MS pixel.
        bands: The number of MS bands.
        guide_bands: The number of guide bands: 1 for a PAN.
    """

    multiscale: ClassVar[bool] = False
    """Whether `scales` gives the levels of a pyramid."""
    border: ClassVar[int] = 0
    """MS pixels along a patch's sides that no loss should see, as their result needs what lies beyond."""
    non_negative: ClassVar[bool] = False
    """Whether a scene's result is cut off at zero, except near a negative MS. That looks 2 MS pixels far."""
    has_base: ClassVar[bool] = False
    """Whether it is a light correction to a classical method, so that it sharpens before any training."""
    period: int = 1
    """The MS pixels after which its windows repeat. It is 1 where the result moves with the image."""

    def __init__(self, optics: Optics) -> None:
        super().__init__()
        self.optics = optics
        self.ratio = optics.ratio
        self.bands = len(optics.sensor.bands)
        self.guide_bands = len(optics.sensor.guide)
        self.outputs = tuple(range(self.bands))
        """The bands that it sharpens. Any others are only interpolated."""

    @property
    @abstractmethod
    def reach(self) -> int:
        """How far an output pixel looks, in MS pixels."""

    @abstractmethod
    def forward(self, ms: Tensor, guide: Tensor) -> Tensor:
        """The bands `ms` sharpened by `guide`, as (batch, bands, r·h, r·w), normalised as `ms` is."""

    def scales(self, ms: Tensor, guide: Tensor) -> list[Tensor]:
        """The result for `ms` and `guide`, then those at half, a quarter... of its size, if it has any."""
        return [self(ms, guide)]

    def narrow(self, bands: Sequence[int]) -> None:
        """Only these `bands` of the result, counted from 0, will be used, so it may skip the others."""

    def in_ms_pixels(self, guide_pixels: int) -> int:
        """A distance of `guide_pixels`, rounded up to MS pixels."""
        return math.ceil(guide_pixels / self.ratio)


class FittedNetwork(Network):
    """A network that also takes statistics of the scene. Called on a batch, it takes them of that batch."""

    has_base: ClassVar[bool] = True

    @abstractmethod
    def fit(self, scene: Iterable[Tile]) -> BatchFunction:
        """The network with the statistics of this normalised `scene`."""

    def forward(self, ms: Tensor, guide: Tensor) -> Tensor:
        return self.fit(tiles_of(ms, guide))(ms, guide)


def zeroed(layer: Layer) -> Layer:
    for parameter in layer.parameters():
        nn.init.zeros_(parameter)
    return layer


def zero_conv(inputs: int, outputs: int, size: int = 3) -> nn.Conv2d:
    """A last layer that starts at zero, so that training starts from plain interpolation."""
    return zeroed(conv(inputs, outputs, size))


def leaky(layer: nn.Module) -> nn.Module:
    return nn.Sequential(layer, nn.LeakyReLU(0.2, inplace=True))


class ExactConv(nn.Conv2d):
    """A convolution that never autocasts, for a layer that gives the values themselves and not a detail."""

    def forward(self, input: Tensor) -> Tensor:
        with torch.autocast(input.device.type, enabled=False):
            return super().forward(input.to(self.weight.dtype))


def stack(*images: Tensor) -> Tensor:
    """Concatenate bands, in the channels-last layout in which convolutions are fastest."""
    return torch.cat(images, 1).contiguous(memory_format=torch.channels_last)


def residual_layers(inputs: int, outputs: int, width: int, blocks: int, scale: float = 1.0) -> nn.Module:
    """A layer, residual blocks, and a last layer that starts at zero. They look 2·blocks + 2 pixels far."""
    body = (ResidualBlock(width, scale) for _ in range(blocks))
    return Chain(conv(inputs, width), nn.ReLU(inplace=True), *body, zero_conv(width, outputs))


INITIALISERS: dict[str, Callable[[Tensor], object]] = {
    "uniform": partial(nn.init.kaiming_uniform_, nonlinearity="linear"),  # Caffe's: within ±√(3 / fan-in)
    "xavier": nn.init.xavier_uniform_,
}


def initialise(network: nn.Module, scheme: str = "uniform") -> None:
    """Start every convolution anew as a paper did, with zero biases."""
    for layer in network.modules():
        if isinstance(layer, nn.Conv2d | nn.ConvTranspose2d):
            INITIALISERS[scheme](zeroed(layer).weight)
