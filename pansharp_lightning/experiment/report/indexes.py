"""How the sections and indexes are shown. They are repeated here because `metrics` imports torch."""

from typing import NamedTuple

SECTIONS = {
    "reduced": "Reduced resolution",
    "full": "Full resolution",
    "truth": "Full resolution, against the truth",
}


class Index(NamedTuple):
    title: str
    higher: bool | None
    """Whether higher is better. None for an index that this release does not know."""
    digits: int = 4


INDEXES = {  # in the order shown: the first that a section has is the one that ranks it
    "ergas": Index("ERGAS", False, 3),
    "sam": Index("SAM", False, 3),
    "q2n": Index("Q2n", True),
    "q": Index("Q", True),
    "scc": Index("SCC", True),
    "hcc": Index("HCC", True),
    "psnr": Index("PSNR", True, 2),
    "ssim": Index("SSIM", True),
    "hqnr": Index("HQNR", True),
    "d_lambda_khan": Index("Dλ Khan", False),
    "d_s": Index("Ds", False),
    "qnr": Index("QNR", True),
    "d_lambda": Index("Dλ", False),
    "scc_0": Index("SCC0", True),
    "scc_1": Index("SCC1", True),
    "ergas_1": Index("ERGAS1", False, 3),
    "n_ergas": Index("n-ERGAS", False, 3),
}


def describe(index: str) -> Index:
    return INDEXES.get(index, Index(index, None))
