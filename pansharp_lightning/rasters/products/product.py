"""What a vendor's module hands back."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from pathlib import PurePosixPath
from typing import Literal, NamedTuple, Protocol

from pansharp_lightning.errors import UserError
from pansharp_lightning.rasters.products.granule import Granule
from pansharp_lightning.rasters.products.store import Store


class NotAProduct(UserError):
    """The path exists, but holds no delivery of a known vendor."""


@dataclass(frozen=True)
class Product:
    """A delivery's rasters, and what they show."""

    guide: tuple[str, ...]
    """What `rasterio.open` takes: a path, a path inside an archive, or the VRT text of a mosaic."""
    ms: tuple[str, ...]
    sensor: str
    """A name in conf/sensor, which is `generic` for a satellite that has none of its own."""
    bands: tuple[str, ...] | None
    """The sensor's name for each MS band, in the order of the files. None for `generic`."""
    files: tuple[str, ...]
    """The local files that belong to the delivery, as absolute paths."""
    description: str
    granule: Granule | None = None
    """All the bands of a Sentinel-2 scene, of which `guide` and `ms` are the 10 m and 20 m ones it has."""


class Found(NamedTuple):
    """One delivery in a store, before its rasters are looked at."""

    names: Sequence[PurePosixPath]
    """The files that stand for it, the most telling one first."""
    open: Callable[[], Product]
    """Raises the reason, if it cannot be sharpened."""
    state: Literal["whole", "half", "spare", "damaged"] = "whole"
    """A `half` is a PAN without its MS or the reverse, which may lie in the folder next door. A `spare`, such
    as the vendor's own pansharpened image, counts only where there is nothing else.
    """
    title: PurePosixPath | None = None
    """What to call it among others in the store, where the first of `names` would not tell."""


class Vendor(Protocol):
    """The functions of a vendor's module."""

    def find(self, store: Store) -> list[Found]:
        """Every delivery of this vendor in the store."""

    def recognise(self, guide: tuple[str, ...], ms: tuple[str, ...]) -> Product | None:
        """The product that these rasters are of, if that is certain."""


def refusal(error: UserError) -> Callable[[], Product]:
    """The `open` of a delivery that is already known to be of no use."""

    def refuse() -> Product:
        raise error

    return refuse
