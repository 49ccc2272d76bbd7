"""Windows of one scene, held in memory, for a network to learn from before it sharpens that scene."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
import torch

from pansharp_lightning.data.module import Prepared, SharpeningData
from pansharp_lightning.data.samples import Examples, Images, Patch, Piece, Place
from pansharp_lightning.imaging.box import window_sums
from pansharp_lightning.imaging.masks import coarsen
from pansharp_lightning.imaging.windows import Window
from pansharp_lightning.sensor import Sensor, load_sensor


class Pieces:
    """A source of patches of `side` MS pixels, from inside the cores, and of whole pieces to score."""

    def __init__(self, pieces: Sequence[Piece], ratio: int, side: int) -> None:
        self.pieces, self._ratio, self._side = pieces, ratio, side
        origins = [self._origins(piece) for piece in pieces]
        self._corners = np.concatenate(
            [np.empty((0, 3), np.int32)]
            + [np.insert(corners, 0, number, axis=1) for number, corners in enumerate(origins)]
        )

    def _origins(self, piece: Piece) -> np.ndarray:
        if min(piece.core[2:]) < self._side:
            return np.empty((0, 2), np.int32)
        invalid = ~coarsen(piece.images.mask, self._ratio)[0][piece.core.pixels]
        corners = (window_sums(invalid.long(), self._side, self._side) == 0).nonzero()
        return (corners + torch.tensor(piece.core[:2])).int().numpy()

    @property
    def patch_count(self) -> int:
        return len(self._corners)

    def pixels(self, resolution: str) -> int:
        return sum(piece.core.area for piece in self.pieces)

    def draw(self, rng: np.random.Generator) -> Patch:
        number, row, col = self._corners[rng.integers(self.patch_count)].tolist()
        ms, guide, _, reference = self.read("", number, Window(row, col, self._side, self._side))
        return Patch(ms, guide, guide[:0] if reference is None else reference)

    def draw_full(self, rng: np.random.Generator, side: int) -> Patch:
        return self.draw(rng)

    def read(self, resolution: str, image: int, window: Window) -> Images:
        ms, *fine = self.pieces[image].images
        pixels = window.scaled(self._ratio).pixels
        guide, mask, reference = (None if one is None else one[pixels] for one in fine)
        assert guide is not None and mask is not None
        return Images(ms[window.pixels], guide, mask, reference)

    def at_full_resolution(self, place: Place) -> Place:
        return place

    def examples(self) -> Examples:
        places = [
            Place(
                f"window {number + 1}",
                "reduced",
                number,
                Window(0, 0, *piece.images.ms.shape[1:]),
                piece.core,
            )
            for number, piece in enumerate(self.pieces)
        ]
        return Examples(self, places)


@dataclass(kw_only=True, eq=False)
class SceneSample(SharpeningData):
    """Patches from the pieces `training`, and the pieces `held_out` to validate on."""

    training: Pieces
    held_out: Pieces
    full_scale: float

    def describe(self) -> str:
        return "the scene"

    def _find_sensor(self) -> Sensor:
        return load_sensor(self.sensor)

    def _prepare(self) -> Prepared:
        examples = self.held_out.examples()
        return Prepared(self.training, examples, examples, None, self.full_scale, "")

    def _check_trainable(self) -> None:
        assert self.training.patch_count
