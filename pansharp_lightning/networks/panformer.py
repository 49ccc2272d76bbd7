"""PanFormer (Zhou, Liu and Wang, 2022), "PanFormer: a Transformer Based Model for Pan-sharpening"."""

import torch
import torch.nn.functional as F
from torch import Tensor, nn

from pansharp_lightning.errors import UserError, require_count
from pansharp_lightning.imaging.optics import Optics
from pansharp_lightning.imaging.windows import Window
from pansharp_lightning.networks.base import ExactConv, conv, stack
from pansharp_lightning.networks.windowed import WindowedNetwork

_SIDE = 4  # pixels across a window


class SwinBlock(nn.Module):
    """Attention within windows that start `shift` pixels before the corner, and then a perceptron.

    Features are (batch, height, width, channels). The image's borders cut the windows short.
    """

    def __init__(self, width: int, head_width: int, shift: int) -> None:
        super().__init__()
        self.head_width, self.shift, self.norm = head_width, shift, nn.LayerNorm(width)
        self.query, self.key_value = (nn.Linear(width, count * width, bias=False) for count in (1, 2))
        self.by_offset = nn.Parameter(torch.randn(2 * _SIDE - 1, 2 * _SIDE - 1))
        self.out = nn.Linear(width, width)
        self.mlp = nn.Sequential(
            nn.LayerNorm(width), nn.Linear(width, 4 * width), nn.GELU(), nn.Linear(4 * width, width)
        )

    def forward(self, features: Tensor, asking: Tensor | None = None) -> Tensor:
        """The queries come from `asking`, which is not normalised, or else from the features themselves."""
        normed, (_, height, width, _) = self.norm(features), features.shape
        query = self._windows(self.query(normed if asking is None else asking), self.head_width)
        key, value = self._windows(self.key_value(normed), self.head_width).chunk(2, 3)
        inside = self._windows(features.new_ones(1, height, width, 1), 1).transpose(-2, -1)
        # Row i, column j is the bias for the offset from pixel i of a window to its pixel j.
        bias = self.by_offset.unfold(0, _SIDE, 1).unfold(1, _SIDE, 1).flip(0, 1).reshape(_SIDE**2, -1)
        scores = (self.head_width**-0.5 * query) @ key.transpose(-2, -1) + bias.where(inside > 0, -torch.inf)
        mixed = (scores.softmax(-1).to(value.dtype) @ value).unflatten(4, (_SIDE, _SIDE))
        image = mixed.permute(0, 1, 4, 2, 5, 3, 6).flatten(5).flatten(3, 4).flatten(1, 2)
        features = features + self.out(image.narrow(1, self.shift, height).narrow(2, self.shift, width))
        return torch.add(features, self.mlp(features))

    def _windows(self, features: Tensor, head_width: int) -> Tensor:
        """As (batch, rows of windows, columns of windows, heads, pixels, head width), padded with zeros."""
        below, right = (-(size + self.shift) % _SIDE for size in features.shape[1:3])
        padded = F.pad(features, (0, 0, self.shift, right, self.shift, below))
        split = padded.unflatten(3, (-1, head_width)).unflatten(2, (-1, _SIDE)).unflatten(1, (-1, _SIDE))
        return split.permute(0, 1, 3, 5, 2, 4, 6).flatten(4, 5)


class Stage(nn.Module):
    """A layer that merges `merge`² pixels into one, a block of attention, and one with shifted windows."""

    def __init__(self, inputs: int, width: int, head_width: int, merge: int = 1) -> None:
        super().__init__()
        self.embed = nn.Conv2d(inputs, width, merge, merge)
        self.blocks = nn.ModuleList(SwinBlock(width, head_width, shift) for shift in (0, _SIDE // 2))

    def forward(self, image: Tensor, other: Tensor | None = None) -> Tensor:
        features: Tensor = self.embed(image).permute(0, 2, 3, 1)
        asking = None if other is None else self.embed(other).permute(0, 2, 3, 1)
        for block in self.blocks:
            features = block(features, asking)
        return features.permute(0, 3, 1, 2)


class PanFormer(WindowedNetwork):
    """A transformer encodes each image on the MS's grid, the two attend to each other, and layers enlarge.

    Args:
        optics: The sensor's bands, ratio and filters.
        width: Channels of the hidden layers.
        head_width: Channels of an attention head. It must divide `width`.
        blocks: Stages of cross-attention in each direction.
    """

    non_negative = True
    period = _SIDE

    def __init__(self, optics: Optics, width: int = 64, head_width: int = 8, blocks: int = 3) -> None:
        super().__init__(optics)
        width, self.blocks = require_count("model.width", width), require_count("model.blocks", blocks)
        head_width = require_count("model.head_width", head_width)
        if width % head_width:
            raise UserError(
                f"model.width is {width}, but must be a multiple of model.head_width, {head_width}."
            )
        first = self.ratio if self.ratio % 2 else 2
        second = self.ratio // first

        def stage(inputs: int = width, merge: int = 1) -> Stage:
            return Stage(inputs, width, head_width, merge)

        self.pan_encoder = nn.Sequential(stage(self.guide_bands, first), stage(merge=second))
        self.ms_encoder = nn.Sequential(stage(self.bands), stage())
        self.pan_crossings = nn.ModuleList(stage() for _ in range(self.blocks))
        self.ms_crossings = nn.ModuleList(stage() for _ in range(self.blocks))
        self.tail = nn.Sequential(
            *(conv(2 * width, first**2 * width), nn.PixelShuffle(first), nn.ReLU(inplace=True)),
            *(conv(width, second**2 * width), nn.PixelShuffle(second), nn.ReLU(inplace=True)),
            *(conv(width, width), nn.ReLU(inplace=True), ExactConv(width, self.bands, 3, padding=1)),
        )

    @property
    def reach(self) -> int:
        """Half a window for each block, 3 pixels for the last layers, and a window that `within` may cut."""
        return _SIDE * (2 + self.blocks) + 3 + _SIDE

    def within(self, ms: Tensor, guide: Tensor, wanted: Window) -> Tensor:
        row, col, ratio = wanted.row % _SIDE, wanted.col % _SIDE, self.ratio
        spectral = self.ms_encoder(stack(ms[..., row:, col:]))
        spatial = self.pan_encoder(stack(guide[..., ratio * row :, ratio * col :]))
        for pan_stage, ms_stage in zip(self.pan_crossings, self.ms_crossings, strict=True):
            spatial, spectral = pan_stage(spatial, spectral), ms_stage(spectral, spatial)
        return F.pad(self.tail(stack(spatial, spectral)), (ratio * col, 0, ratio * row, 0))
