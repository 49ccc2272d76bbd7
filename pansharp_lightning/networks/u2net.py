"""U2Net (Peng, Guo, Wu and Deng, 2023): a U-Net for the PAN and one for the MS, joined by attention."""

from collections import defaultdict

import torch
import torch.nn.functional as F
from torch import Tensor, nn

from pansharp_lightning.errors import UserError, require_count
from pansharp_lightning.imaging.optics import Optics
from pansharp_lightning.imaging.polyphase import pad_axis
from pansharp_lightning.imaging.windows import Window
from pansharp_lightning.networks.base import conv, stack, zero_conv
from pansharp_lightning.networks.enlargement import Enlargement
from pansharp_lightning.networks.windowed import WindowedNetwork

_MARGIN = 4  # guide pixels that a window sees beyond its sides
_AT_ONCE = 8  # windows


class S2Block(nn.Module):
    """The product of two attentions: the PAN's between pixels, and the MS's between channels."""

    def __init__(self, width: int, head_width: int) -> None:
        super().__init__()
        self.head_width, self.norm = head_width, nn.LayerNorm(width)
        self.spatial, self.spectral = (nn.Linear(width, 2 * width, bias=False) for _ in range(2))
        self.out = nn.Linear(width, width)
        self.mlp = nn.Sequential(
            nn.LayerNorm(width), nn.Linear(width, width // 2), nn.LeakyReLU(), nn.Linear(width // 2, width)
        )

    def forward(self, ms: Tensor, pan: Tensor) -> Tensor:
        pixels = ms.flatten(2).transpose(-2, -1)
        query, key = self._heads(self.spatial, pan.flatten(2).transpose(-2, -1))
        value, other = self._heads(self.spectral, pixels)
        share = (self.head_width**0.5 / pixels.shape[1]) ** 0.5  # before the sum, which could overflow fp16
        between_channels = ((share * value).transpose(-2, -1) @ (share * other)).softmax(-1).to(query.dtype)
        mixed = F.scaled_dot_product_attention(query, key, value) * (query @ between_channels)
        pixels = pixels + self.out(mixed.transpose(1, 2).flatten(2))
        return torch.add(pixels, self.mlp(pixels)).transpose(-2, -1).view(ms.shape)

    def _heads(self, layer: nn.Module, pixels: Tensor) -> tuple[Tensor, ...]:
        """Two projections of the pixels, each (batch, heads, pixels, head width)."""
        both: Tensor = layer(self.norm(pixels)).view(*pixels.shape[:2], 2, -1, self.head_width)
        return both.permute(2, 0, 3, 1, 4).unbind()


class Rise(nn.Module):
    """Doubles the features' size, halves their number, and joins those kept on the way down."""

    def __init__(self, width: int) -> None:
        super().__init__()
        self.enlarge = nn.Sequential(nn.ConvTranspose2d(2 * width, width, 2, 2), nn.LeakyReLU())
        self.join = nn.Sequential(conv(width, width), nn.LeakyReLU())

    def forward(self, features: Tensor, kept: Tensor) -> Tensor:
        joined: Tensor = self.join(self.enlarge(features) + kept)
        return joined


def _descent(width: int) -> nn.Module:
    depthwise = nn.Conv2d(2 * width, 2 * width, 3, padding=1, groups=2 * width)
    return nn.Sequential(
        nn.Conv2d(width, width, 2, 2), nn.LeakyReLU(), conv(width, 2 * width, 1), depthwise, nn.LeakyReLU()
    )


class U2Net(WindowedNetwork):
    """Two U-Nets of three scales, which share their layers between scales, correct a learned enlargement.

    Its attention joins every pixel with every other, so an image is taken in windows.

    Args:
        optics: The sensor's bands, ratio and filters.
        width: Channels at the finest scale. They double at each of the two below.
        head_width: Channels of an attention head. It must divide `width`.
        window: Guide pixels across a window, rounded up to whole MS pixels.
    """

    def __init__(self, optics: Optics, width: int = 32, head_width: int = 16, window: int = 64) -> None:
        super().__init__(optics)
        width = require_count("model.width", width, least=2)
        head_width = require_count("model.head_width", head_width)
        if width % head_width:
            raise UserError(
                f"model.width is {width}, but must be a multiple of model.head_width, {head_width}."
            )
        self.period = self.in_ms_pixels(require_count("model.window", window))
        self.margin = self.in_ms_pixels(_MARGIN)
        widths = [width, 2 * width, 4 * width, 2 * width, width]
        self.enlarge = Enlargement(self.bands, self.ratio, optics.centre, bias=False)
        self.ms_head = nn.Sequential(conv(self.bands, width), nn.LeakyReLU())
        self.pan_head = nn.Sequential(conv(self.guide_bands, width), nn.LeakyReLU())
        self.fusions = nn.ModuleList(S2Block(one, head_width) for one in widths)
        self.pan_blocks = nn.ModuleList(
            nn.Sequential(conv(one, one // 2), nn.LeakyReLU(), conv(one // 2, one)) for one in widths[:4]
        )
        self.steps = nn.ModuleList([_descent(width), _descent(2 * width), Rise(2 * width), Rise(width)])
        self.tail = nn.Sequential(conv(width, width), nn.LeakyReLU(), zero_conv(width, self.bands))

    @property
    def reach(self) -> int:
        return self.period - 1 + self.margin

    def within(self, ms: Tensor, guide: Tensor, wanted: Window) -> Tensor:
        image, ratio = Window(0, 0, *ms.shape[-2:]), self.ratio
        by_size = defaultdict(list)
        for row, col, _, _ in wanted.tiles(self.period):
            core = Window(row, col, self.period, self.period).clipped(image)
            seen = core.grown(self.margin).clipped(image)
            by_size[seen.height, seen.width].append((core, seen))
        fused = ms.new_zeros(len(ms), self.bands, *guide.shape[-2:])
        for alike in by_size.values():
            for start in range(0, len(alike), _AT_ONCE):
                some = alike[start : start + _AT_ONCE]
                results = self.sharpen_whole(
                    torch.cat([ms[seen.pixels] for _, seen in some]),
                    torch.cat([guide[seen.scaled(ratio).pixels] for _, seen in some]),
                )
                for (core, seen), result in zip(some, results.split(len(ms)), strict=True):
                    fused[core.scaled(ratio).pixels] = result[core.within(seen).scaled(ratio).pixels]
        return fused

    def sharpen_whole(self, ms: Tensor, guide: Tensor) -> Tensor:
        """As `forward`, with each image of `ms` and `guide` taken as one window."""
        enlarged: Tensor = self.enlarge(ms)
        spectral, spatial = self.ms_head(_halvable(enlarged)), self.pan_head(_halvable(guide))
        kept: list[tuple[Tensor, Tensor]] = []
        for fusion, block, step in zip(self.fusions, self.pan_blocks, self.steps, strict=False):
            both = fusion(spectral, spatial), spatial + block(spatial)
            if isinstance(step, Rise):
                spectral, spatial = map(step, both, kept.pop())
            else:
                kept.append(both)
                spectral, spatial = map(step, both)
        detail: Tensor = self.tail(self.fusions[-1](spectral, spatial))
        return enlarged + detail[..., : guide.shape[-2], : guide.shape[-1]]


def _halvable(image: Tensor) -> Tensor:
    """With its far edges repeated until its sides can be halved twice."""
    for dim in (-1, -2):
        image = pad_axis(image, dim, 0, -image.shape[dim] % 4, "replicate")
    return stack(image)
