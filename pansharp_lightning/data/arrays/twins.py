"""Telling which .mat files repeat images of HDF5 files. PanCollection offers its test sets in both forms."""

import logging
from collections.abc import Sequence
from functools import cache

import torch
from torch import Tensor

from pansharp_lightning.data.arrays.file import ArrayFile
from pansharp_lightning.imaging.windows import Window

log = logging.getLogger(__name__)

_CORNER = Window(0, 0, 8, 8)


def without_twins(mats: Sequence[ArrayFile], stacks: Sequence[ArrayFile], split: str) -> list[ArrayFile]:
    """The `mats` that hold an image which the HDF5 `stacks` do not."""

    @cache
    def corners(file: ArrayFile) -> list[Tensor]:
        return [file.read("ms", image, _CORNER.clipped(file.bounds)) for image in range(file.count)]

    def is_repeated(mat: ArrayFile, image: int) -> bool:
        return any(
            all(
                _alike(mat.read(r, image, mat.bounds), file.read(r, other, file.bounds))
                for r in ("ms", "pan")
            )
            for file in stacks
            if file.has_gt == mat.has_gt
            for other, corner in enumerate(corners(file))
            if _alike(corners(mat)[image], corner)
        )

    twins = [mat for mat in mats if all(is_repeated(mat, image) for image in range(mat.count))]
    kept = [mat for mat in mats if mat not in twins]
    if twins:
        log.info("Left out %d .mat %s files, whose images the HDF5 files hold too.", len(twins), split)
    for has_gt in {mat.has_gt for mat in kept} & {file.has_gt for file in stacks}:
        log.warning(
            "The .mat and the HDF5 %s files hold different images %s a reference, and all are used. "
            "A published table is of one set: choose it with dataset.prefer=h5 or dataset.prefer=mat.",
            *(split, "with" if has_gt else "without"),
        )
    return kept


def _alike(one: Tensor, other: Tensor) -> bool:
    """But for their scale, rounding to whole numbers, and MATLAB's swap of rows and columns."""
    one, other = (image.nan_to_num() for image in (one, other))
    tops = [float(image.abs().max()) or 1.0 for image in (one, other)]
    slack = max([1e-4, *(1 / top for top in tops if top > 16)])
    turned = (image for image in (one, one.mT) if image.shape == other.shape)
    return any(torch.allclose(image / tops[0], other / tops[1], rtol=0, atol=slack) for image in turned)
