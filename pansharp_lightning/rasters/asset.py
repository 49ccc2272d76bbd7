"""The name of a raster, together with what a catalogue says of its bands."""

from collections.abc import Sequence
from typing import NamedTuple, Self

from pansharp_lightning.files import redacted


class Stated(NamedTuple):
    """Of one band. None leaves it to the file."""

    scale: float | None = None
    offset: float = 0.0
    nodata: float | None = None
    radiometric: bool = False
    """Whether the offset is taken out as the band is read, as Sentinel-2's is."""


class Asset(str):
    """A path or URL like any other, so that the facts reach `Raster` by whichever way the name does."""

    bands: tuple[Stated, ...]

    def __new__(cls, name: str, bands: Sequence[Stated] = ()) -> Self:
        asset = super().__new__(cls, name)
        asset.bands = tuple(bands)
        return asset

    def __str__(self) -> str:
        return self

    def __repr__(self) -> str:
        return repr(redacted(self[:]))
