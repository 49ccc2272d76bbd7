"""What the DataLoaders hand out: augmented training patches, and images to score."""

from collections.abc import Sequence
from typing import NamedTuple, Protocol

import numpy as np
from torch import Tensor
from torch.utils.data import Dataset

from pansharp_lightning.imaging.optics import Optics
from pansharp_lightning.imaging.windows import Window


class Images(NamedTuple):
    """Aligned float32 (bands, height, width) images in the data's own units.

    Attributes:
        ms: The bands to sharpen.
        guide: The PAN, ratio times as high and wide.
        mask: The valid pixels, as one boolean band on the guide's grid.
        reference: The right result, where it is known.
    """

    ms: Tensor
    guide: Tensor
    mask: Tensor
    reference: Tensor | None = None


class Patch(NamedTuple):
    """A training example with no invalid pixel, or a batch of them, in the data's own units.

    Attributes:
        ms: (batch, bands, height, width)
        guide: The PAN, (batch, guide bands, ratio·height, ratio·width).
        reference: The right result, on the guide's grid. It has no bands at full resolution.
    """

    ms: Tensor
    guide: Tensor
    reference: Tensor


class Example(NamedTuple):
    """One image to validate or test on. Its `images` have no batch axis.

    Attributes:
        name: Its scene and place.
        resolution: `reduced` (the Wald protocol) or `full`.
        images: What a method sees.
        core: The part that is scored, in MS pixels of `images`. The rest is context.
        counted: False for the repeats that give every process the same number of examples.
    """

    name: str
    resolution: str
    images: Images
    core: Window
    counted: bool = True

    @property
    def ms(self) -> Tensor:
        """As a batch of one, like a `Patch`'s."""
        return self.images.ms[None]

    @property
    def guide(self) -> Tensor:
        """As a batch of one, like a `Patch`'s."""
        return self.images.guide[None]

    @property
    def reference(self) -> Tensor:
        """As a batch of one, like a `Patch`'s: with no bands where there is none."""
        return self.guide[:, :0] if self.images.reference is None else self.images.reference[None]


class Piece(NamedTuple):
    """A window of a scene, with some context around it."""

    images: Images
    core: Window
    """In MS pixels of `images`. The cores of a scene's pieces do not overlap."""


class Place(NamedTuple):
    """Where an image to score lies in its source."""

    name: str
    resolution: str
    image: int
    window: Window
    core: Window


class Source(Protocol):
    """Stored images that can be read in part."""

    def read(self, resolution: str, image: int, window: Window) -> Images:
        """A window of the MS, with the same ground of the others."""

    def at_full_resolution(self, place: Place) -> Place:
        """The same ground as a place at reduced resolution."""


class PatchSource(Protocol):
    def pixels(self, resolution: str) -> int:
        """How many valid pixels the MS of the training images has, at this resolution."""

    def draw(self, rng: np.random.Generator) -> Patch:
        """A random patch, with a spare MS row and column if flips need them and there is room."""

    def draw_full(self, rng: np.random.Generator, side: int) -> Patch:
        """Likewise at full resolution, of `side` MS pixels with the spare ones."""


def flip_shift(optics: Optics) -> int:
    """By how many fine pixels a flip moves the coarse samples: 0 if they are centred, 1 in the toolbox."""
    return round(2 * optics.centre) - (optics.ratio - 1)


def oriented(patch: Patch, size: int, optics: Optics, flips: Sequence[bool], transpose: bool) -> Patch:
    """The first `size`² MS pixels of a patch, flipped and transposed with all three images still aligned.

    Where coarse samples lie off-centre, a flipped axis takes its fine pixels from one further on. With no
    spare pixel for that, the axis is left unflipped.
    """
    ms, *fine = patch
    for dim, flip in zip((-2, -1), flips, strict=True):
        shift = flip_shift(optics) if flip else 0
        if shift and ms.shape[dim] == size:
            flip, shift = False, 0
        ms = ms.narrow(dim, 0, size)
        fine = [image.narrow(dim, shift, size * optics.ratio) for image in fine]
        if flip:
            ms, fine = ms.flip(dim), [image.flip(dim) for image in fine]
    return Patch(*(image.mT if transpose else image for image in (ms, *fine)))


class Patches(Dataset[Patch]):
    """An endless series of random patches. Patch n depends on the seed and n alone, not on who reads it.

    Its length is that of an epoch: as many patches as hold the training pixels once.
    """

    def __init__(
        self, source: PatchSource, optics: Optics, size: int, seed: int, augment: bool, full: bool = False
    ) -> None:
        """`size` counts the pixels of the patch's MS."""
        self.source, self.optics, self.size = source, optics, size
        self.seed, self.augment, self.full = seed, augment, full

    def __len__(self) -> int:
        return max(round(self.source.pixels("full" if self.full else "reduced") / self.size**2), 1)

    def __getitem__(self, index: int) -> Patch:
        rng = np.random.default_rng([self.seed, index])
        spare = flip_shift(self.optics)
        patch = self.source.draw_full(rng, self.size + spare) if self.full else self.source.draw(rng)
        *flips, transpose = (bool(coin) and self.augment for coin in rng.integers(2, size=3))
        return oriented(patch, self.size, self.optics, flips, transpose)


class Examples(Dataset[Example]):
    """The images to score. An index past the end gives one of them again, marked as not counted."""

    def __init__(self, source: Source, places: Sequence[Place]) -> None:
        self.source, self.places = source, places

    def __len__(self) -> int:
        return len(self.places)

    def __getitem__(self, index: int) -> Example:
        name, resolution, image, window, core = self.places[index % len(self)]
        images = self.source.read(resolution, image, window)
        return Example(name, resolution, images, core.within(window), index < len(self))
