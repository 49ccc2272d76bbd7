"""The weights that `auto` starts from. `make weights` rebuilds them from simulated scenes."""

from pathlib import Path

import numpy as np
import torch

from pansharp_lightning.networks import Auto, Network


def weights_path(ratio: int) -> Path:
    return Path(__file__).with_name("weights") / f"auto_x{ratio}.npz"


def load_starting_weights(network: Network) -> bool:
    """Whether there are any for this network, at its size and ratio."""
    if not isinstance(network, Auto) or not weights_path(network.ratio).is_file():
        return False
    with np.load(weights_path(network.ratio)) as stored:
        weights = {name: torch.from_numpy(values) for name, values in stored.items()}
    shapes = [{name: one.shape for name, one in w.items()} for w in (weights, network.refiner.state_dict())]
    if shapes[0] == shapes[1]:
        network.refiner.load_state_dict(weights)
    return shapes[0] == shapes[1]
