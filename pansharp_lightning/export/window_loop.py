"""U2Net's walk over its windows in TorchScript, which becomes an ONNX loop. A trace would unroll it."""

import torch
import torch.nn.functional as F
from torch import Tensor, nn

from pansharp_lightning.networks import U2Net


class _OneWindow(nn.Module):
    def __init__(self, network: U2Net) -> None:
        super().__init__()
        self.network = network

    def forward(self, ms: Tensor, guide: Tensor) -> Tensor:
        return self.network.sharpen_whole(ms, guide)


class _Loop(nn.Module):
    def __init__(self, network: U2Net, window: nn.Module, border: int) -> None:
        super().__init__()
        self.window, self.border = window, border
        self.period, self.margin, self.ratio = network.period, network.margin, network.ratio

    def forward(self, ms: Tensor, guide: Tensor) -> Tensor:
        ratio, side = self.ratio, self.ratio * self.period
        height, width = ms.size(2) - 2 * self.border, ms.size(3) - 2 * self.border
        strips = []
        for row in range((height + self.period - 1) // self.period):
            top, above, bottom = self._span(row)
            ms_strip, guide_strip = ms[:, :, top:bottom], guide[:, :, ratio * top : ratio * bottom]
            cores = []
            for col in range((width + self.period - 1) // self.period):
                left, before, right = self._span(col)
                seen = self.window(
                    ms_strip[:, :, :, left:right], guide_strip[:, :, :, ratio * left : ratio * right]
                )
                cores.append(seen[:, :, above : above + side, before : before + side])
            strips.append(torch.cat(cores, 3))
        fused = torch.cat(strips, 2)[:, :, : ratio * height, : ratio * width]
        return F.pad(fused, [ratio * self.border] * 4)

    def _span(self, number: int) -> tuple[int, int, int]:
        """On one axis: the first MS pixel that a window sees, the guide pixels to its core, and the end."""
        core = self.border + number * self.period
        start = -min(self.margin - core, 0)
        return start, self.ratio * (core - start), core + self.period + self.margin


def window_loop(network: U2Net, border: int, ms: Tensor, guide: Tensor) -> nn.Module:
    """`network.within` all but a `border` of MS pixels. `ms` and `guide` are an example to trace with."""
    window = torch.jit.trace(_OneWindow(network), (ms, guide), check_trace=False)
    return torch.jit.script(_Loop(network, window, border))
