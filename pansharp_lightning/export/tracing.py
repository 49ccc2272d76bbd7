"""From a `Graph` to an ONNX model.

This is PyTorch's tracing exporter, which takes a second where the one on torch.export takes many.
"""

import copy
import io
import logging
import warnings

import onnx
import torch
from torch import Tensor

from pansharp_lightning.export.graph import Graph
from pansharp_lightning.export.window_loop import window_loop
from pansharp_lightning.networks import U2Net

log = logging.getLogger(__name__)

OPSET = 17
_MS_AXES = {0: "batch", 2: "ms_height", 3: "ms_width"}
_GUIDE_AXES = {0: "batch", 2: "height", 3: "width"}


def traced(graph: Graph, ms: Tensor, guide: Tensor) -> onnx.ModelProto:
    """The model with the inputs `ms` and `pan` and the output `sharpened`, of any batch, height and width."""
    graph, file = copy.deepcopy(graph), io.BytesIO()
    network = graph.sharpener.network
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        if isinstance(network, U2Net):
            graph.windows = window_loop(network, graph.mirror, ms, guide)
            graph = torch.jit.trace(graph, (ms, guide), check_trace=False)  # the exporter's calls no script
        torch.onnx.export(
            graph,
            (ms, guide),
            file,  # type: ignore[arg-type]
            input_names=["ms", "pan"],
            output_names=["sharpened"],
            dynamic_axes={"ms": _MS_AXES, "pan": _GUIDE_AXES, "sharpened": _GUIDE_AXES},
            opset_version=OPSET,
            dynamo=False,
        )
    _tell_of_fixed_choices(caught)
    model = onnx.load_from_string(file.getvalue())
    model.graph.output[0].type.tensor_type.shape.dim[1].dim_value = len(network.outputs)
    return model


def _tell_of_fixed_choices(caught: list[warnings.WarningMessage]) -> None:
    """A branch on a size or a value may go the other way only for images that no check tries."""
    places = {
        f"{one.filename}, line {one.lineno}"
        for one in caught
        if one.category is torch.jit.TracerWarning
        and str(one.message).startswith(("Converting a tensor", "Using len", "Iterating over"))
        and not one.filename.startswith(torch.__path__[0])
    }
    for place in sorted(places):
        log.warning("%s, reads a size or a value in Python. The file keeps what it was in the trace.", place)
