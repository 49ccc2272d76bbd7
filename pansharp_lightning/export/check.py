"""Holding an ONNX file to torch, on images of other sizes than it was traced with."""

import os
from pathlib import Path

import numpy as np
import torch
from torch import Tensor

from pansharp_lightning.export.graph import Graph

TRACED_SHAPE = (2, 12, 10)
"""The batch, and the MS's height and width."""


class Mismatch(Exception):
    """The file does not do what the network does."""


def example(graph: Graph, batch: int, height: int, width: int) -> tuple[Tensor, Tensor]:
    """An MS and a guide of noise, at the level and with the contrast of the training data."""
    random, sharpener, images = torch.Generator().manual_seed(0), graph.sharpener, []
    scalings = sharpener.ms_scaling, sharpener.guide_scaling
    for scaling, gain, ratio in zip(scalings, graph.gains, (1, graph.optics.ratio), strict=True):
        noise = torch.rand(batch, len(scaling.scale), ratio * height, ratio * width, generator=random)
        centred = 4 * noise - 2 if scaling.offset.any() else noise  # imported weights only divide
        images.append(scaling.undo(centred) / gain)
    return images[0], images[1]


def largest_difference(path: Path, graph: Graph) -> float:
    """Between ONNX Runtime and torch, on a batch of tiny images and on one larger than a window."""
    os.environ.setdefault("ORT_DISABLE_TELEMETRY", "1")  # else it reports to its makers
    import onnxruntime

    options = onnxruntime.SessionOptions()
    options.intra_op_num_threads, options.log_severity_level = torch.get_num_threads(), 4
    period, largest = graph.sharpener.period, 0.0
    contrast = float(graph.sharpener.ms_scaling.scale.max()) / graph.gains[0]
    tolerance = min(0.5, contrast / 500)  # the second for data that runs to 1
    try:
        session = onnxruntime.InferenceSession(path, options, ["CPUExecutionProvider"])
    except Exception as error:  # its errors share no other base
        raise Mismatch(f"ONNX Runtime cannot load it ({brief(error)})") from error
    for shape in ((3, 3, 2), (1, period + 18, 2 * period + 21)):
        ms, guide = example(graph, *shape)
        expected, where = graph(ms, guide).numpy(), f"an MS of {shape[1]}×{shape[2]} pixels"
        if not np.isfinite(expected).all():
            raise Mismatch("the network's own result is not finite")
        try:
            (found,) = session.run(None, {"ms": ms.numpy(), "pan": guide.numpy()})
        except Exception as error:
            raise Mismatch(f"ONNX Runtime fails on {where} ({brief(error)})") from error
        if found.shape != expected.shape:
            raise Mismatch(f"for {where} it gives the shape {found.shape}, and torch {expected.shape}")
        difference = float(np.abs(found - expected).max())
        if not difference <= tolerance:
            raise Mismatch(f"on {where} it differs from torch by {difference:.3g}")
        largest = max(largest, difference)
    return largest


def brief(error: Exception) -> str:
    return " ".join(str(error).split())[:300]
