"""What an ONNX file computes: all that `sharpen` does to a tile with a checkpoint, as one module."""

import torch
from torch import Tensor, nn

from pansharp_lightning.imaging.optics import Optics
from pansharp_lightning.imaging.polyphase import pad
from pansharp_lightning.imaging.translation import Translation
from pansharp_lightning.imaging.windows import Window
from pansharp_lightning.networks import Sharpener
from pansharp_lightning.networks.sharpener import Scaling
from pansharp_lightning.networks.windowed import WindowedNetwork

_FLOOR_REACH = 2


class _SizeGuard(nn.Module):
    """The guide, or an error at run time. Some layers would crop or repeat a guide of the wrong size."""

    def __init__(self, ratio: int) -> None:
        super().__init__()
        self.ratio = ratio

    def forward(self, ms: Tensor, guide: Tensor) -> Tensor:
        factors = {0: 1, 2: self.ratio, 3: self.ratio}
        misfit = sum(abs(guide.shape[dim] - factor * ms.shape[dim]) for dim, factor in factors.items())
        return guide * torch.ones(1 + misfit).reshape(1)  # ONNX has no assertion


class Graph(nn.Module):
    """A batch in digital numbers, on the grids of `optics`, to the bands that the network sharpens."""

    def __init__(self, sharpener: Sharpener, optics: Optics) -> None:
        super().__init__()
        self.sharpener, self.optics, network = sharpener, optics, sharpener.network
        stored = float(sharpener.full_scale)
        self.full_scale = stored if stored > 1 else optics.sensor.max_value
        """In digital numbers, if it is known."""
        self.gains = [self._gain(one) for one in (sharpener.ms_scaling, sharpener.guide_scaling)]
        """What takes the MS and the guide to the units of the training data."""
        self.move = Translation(torch.full((1, 2), (optics.centre - network.optics.centre) / optics.ratio))
        self.mirror = network.reach if network.optics.wraps and not optics.wraps else 0
        """MS pixels that are mirrored around the image, so that the interpolation cannot wrap around it."""
        reach = max(network.reach, _FLOOR_REACH * network.non_negative) + self.move.reach
        self.margin = reach + -reach % network.period
        """In MS pixels. Whole periods, so that a tile with its margin still starts on a window's corner."""
        self.pan_must_be_ratio_times_the_size_of_ms = _SizeGuard(optics.ratio)  # a runtime's error names it
        self.windows: nn.Module | None = None
        """Stands in for a network that walks over its windows in Python."""

    def _gain(self, scaling: Scaling) -> float:
        return 1 / self.full_scale if self.full_scale and is_of_fractions(scaling) else 1.0

    def forward(self, ms: Tensor, guide: Tensor) -> Tensor:
        sharpener, network, ratio = self.sharpener, self.sharpener.network, self.optics.ratio
        wanted = Window(self.mirror, self.mirror, *ms.shape[2:])
        guide = self.pan_must_be_ratio_times_the_size_of_ms(ms, guide)
        ms, guide = self.move(ms) * self.gains[0], guide * self.gains[1]
        if fine := ratio * self.mirror:
            ms, guide = pad(ms, self.mirror, self.mirror, "symmetric"), pad(guide, fine, fine, "symmetric")
        fused = sharpener.ms_scaling.undo(self._run(*sharpener.normalised(ms, guide), wanted).to(ms.dtype))
        if network.non_negative:
            fused = torch.maximum(fused, sharpener.floor(ms))
        if fine:
            fused = fused[:, :, fine:-fine, fine:-fine]
        if len(network.outputs) < network.bands:
            fused = fused[:, list(network.outputs)]
        return fused / self.gains[0]

    def _run(self, ms: Tensor, guide: Tensor, wanted: Window) -> Tensor:
        network = self.sharpener.network
        if self.windows is not None:
            return self.windows(ms, guide)
        return (
            network.within(ms, guide, wanted) if isinstance(network, WindowedNetwork) else network(ms, guide)
        )


def is_of_fractions(scaling: Scaling) -> bool:
    """Whether the training data was scaled to 0..1."""
    return float((scaling.offset + scaling.scale).max()) <= 2
