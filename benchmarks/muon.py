"""Muon (Jordan et al., 2024) for convolutions. torch's own takes matrices alone, and works in bf16."""

from collections.abc import Iterable

import torch
from torch import Tensor, nn

_MOMENTUM = 0.95
_QUINTIC = 3.4445, -4.775, 2.0315  # five rounds of it take every singular value to about 1
_LIKE_ADAM = 0.2  # the root mean square of a step, over the learning rate


def orthogonalised(matrix: Tensor) -> Tensor:
    """About U·Vᵀ, where the matrix is U·S·Vᵀ."""
    if matrix.shape[0] > matrix.shape[1]:
        return orthogonalised(matrix.T).T
    (a, b, c), matrix = _QUINTIC, matrix / (matrix.norm() + 1e-7)
    for _ in range(5):
        gram = matrix @ matrix.T
        matrix = a * matrix + (b * gram + c * gram @ gram) @ matrix
    return matrix


class Muon(torch.optim.Optimizer):
    """Nesterov momentum, with each layer's step orthogonalised. It takes AdamW's learning rates."""

    def __init__(self, weights: Iterable[nn.Parameter], lr: float, weight_decay: float) -> None:
        super().__init__(weights, {"lr": lr, "weight_decay": weight_decay})

    @torch.no_grad()
    def step(self, closure: None = None) -> None:
        for group in self.param_groups:
            for weight in group["params"]:
                mean = self.state[weight].setdefault("mean", torch.zeros_like(weight))
                ahead = weight.grad.lerp(mean.lerp_(weight.grad, 1 - _MOMENTUM), _MOMENTUM).flatten(1)
                weight.mul_(1 - group["lr"] * group["weight_decay"])
                size = group["lr"] * _LIKE_ADAM * max(ahead.shape) ** 0.5
                weight.sub_(orthogonalised(ahead).reshape(weight.shape), alpha=size)
