"""Muon (Jordan et al., 2024) for convolutions. torch's own takes matrices alone, and works in bf16.

Nor is this a `torch.optim.Optimizer`, whose first use takes a second to import the compiler.
"""

import torch
from torch import Tensor

_ROUNDS, _QUINTIC = 5, (3.4445, -4.775, 2.0315)  # these take every singular value to about 1
_LIKE_ADAM = 0.2  # the root mean square of a step, over the learning rate
_MOMENTUM, _SQUARES = 0.9, 0.99


def orthogonalised(matrix: Tensor) -> Tensor:
    """About U·Vᵀ, where the matrix is U·S·Vᵀ."""
    if matrix.shape[0] > matrix.shape[1]:
        return orthogonalised(matrix.T).T
    (a, b, c), matrix = _QUINTIC, matrix / (matrix.norm() + 1e-7)
    # The rounds are taken on the small square matrix alone.
    gram, identity = matrix @ matrix.T, torch.eye(len(matrix), dtype=matrix.dtype, device=matrix.device)
    product = factor = torch.addmm(gram, gram, gram, beta=b, alpha=c).add_(identity, alpha=a)
    for _ in range(_ROUNDS - 1):
        gram = factor @ gram @ factor
        factor = torch.addmm(gram, gram, gram, beta=b, alpha=c).add_(identity, alpha=a)
        product = factor @ product
    return product @ matrix


def descend(weight: Tensor, gradient: Tensor, mean: Tensor, lr: float, momentum: float) -> None:
    """One step, by orthogonalised Nesterov momentum. It changes `weight` and the gradients' `mean`."""
    ahead = gradient.lerp(mean.lerp_(gradient, 1 - momentum), momentum).flatten(1)
    size = lr * _LIKE_ADAM * max(ahead.shape) ** 0.5
    weight.sub_(orthogonalised(ahead).reshape(weight.shape), alpha=size)


class Muon:
    """The steps of one weight. It takes Adam's learning rates."""

    def __init__(self, weight: Tensor) -> None:
        self._weight, self._mean = weight.detach(), weight.new_zeros(weight.shape)

    def step(self, gradient: Tensor, lr: float) -> None:
        descend(self._weight, gradient.contiguous(), self._mean, lr, _MOMENTUM)


class Adam:
    """The steps of one bias, or of a weight that is too small for Muon."""

    def __init__(self, weight: Tensor) -> None:
        self._weight, self._steps = weight.detach(), 0
        self._mean, self._square = torch.zeros_like(weight), torch.zeros_like(weight)

    def step(self, gradient: Tensor, lr: float) -> None:
        self._steps += 1
        self._mean.lerp_(gradient, 1 - _MOMENTUM)
        self._square.lerp_(gradient * gradient, 1 - _SQUARES)
        size = lr * (1 - _SQUARES**self._steps) ** 0.5 / (1 - _MOMENTUM**self._steps)
        self._weight.addcdiv_(self._mean, self._square.sqrt().add_(1e-12), value=-size)
