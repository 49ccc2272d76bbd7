"""Lining a pair up by its content: finding how far its images lie apart, and reading it with one moved."""

from pansharp_lightning.rasters.alignment.aligned import Aligned, Alignment
from pansharp_lightning.rasters.alignment.estimate import estimate_alignment
from pansharp_lightning.rasters.alignment.regrid import lined_up

__all__ = ["Aligned", "Alignment", "estimate_alignment", "lined_up"]
