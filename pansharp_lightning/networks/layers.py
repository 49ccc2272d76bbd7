"""Layers that run as `winograd` chains where that is faster, and as plain torch everywhere else."""

import torch
from torch import Tensor, nn
from torch.nn.modules import module as all_modules

from pansharp_lightning.networks import winograd
from pansharp_lightning.networks.winograd import Step

_HOOKS = ("_forward_hooks", "_forward_pre_hooks", "_backward_hooks", "_backward_pre_hooks")
_FASTER_THAN_BF16 = 96
"""In channels. At 64 the two are level."""


class Conv3x3(nn.Conv2d):
    def forward(self, input: Tensor) -> Tensor:
        if not torch.jit.is_scripting():  # noqa: SIM102  TorchScript skips only this very form
            if winograd.is_eager(input) and winograd.suits(input, [Step(self)]):
                return winograd.run(input, [Step(self)])
        return self._conv_forward(input, self.weight, self.bias)


def conv(inputs: int, outputs: int, size: int = 3) -> nn.Conv2d:
    """A convolution that keeps the image's size."""
    suits = size == 3 and min(inputs, outputs) >= winograd.LEAST_WIDTH
    return (Conv3x3 if suits else nn.Conv2d)(inputs, outputs, size, padding=size // 2)


def is_wide(network: nn.Module) -> bool:
    """Whether nearly all its weights lie in layers where Winograd's convolutions are faster than bf16."""
    layers = (layer for layer in network.modules() if isinstance(layer, Conv3x3))
    wide = sum(layer.weight.numel() for layer in layers if min(layer.weight.shape[:2]) >= _FASTER_THAN_BF16)
    weights = (weight for weight in network.parameters() if not nn.parameter.is_lazy(weight))
    return wide > 0.9 * sum(weight.numel() for weight in weights)


class ResidualBlock(nn.Module):
    """x + scale · conv(activation(conv(x)))"""

    def __init__(self, width: int, scale: float = 1.0, activation: nn.Module | None = None) -> None:
        super().__init__()
        self.scale = scale
        self.layers = nn.Sequential(
            conv(width, width), activation or nn.ReLU(inplace=True), conv(width, width)
        )

    def forward(self, features: Tensor) -> Tensor:
        if not torch.jit.is_scripting():
            steps = _block_steps(self) if winograd.is_eager(features) else []
            if steps and winograd.suits(features, steps):
                return winograd.run(features, steps)
        return torch.add(features, self.layers(features), alpha=self.scale)


class Chain(nn.Sequential):
    """3×3 layers, ReLUs and residual blocks, with no pass over the features but the layers' own."""

    def forward(self, input: Tensor) -> Tensor:
        if not torch.jit.is_scripting():
            steps = _steps(self) if winograd.is_eager(input) else []
            if steps and winograd.suits(input, steps):
                return winograd.run(input, steps)
        for layer in self:
            input = layer(input)
        return input


def can_be_bypassed(module: nn.Module) -> bool:
    """Whether no one would miss its being called."""
    hooked = any(getattr(module, name) or getattr(all_modules, f"_global{name}") for name in _HOOKS)
    return not hooked and "forward" not in vars(module) and module._compiled_call_impl is None


def _block_steps(block: ResidualBlock) -> list[Step]:
    is_plain = type(block.layers) is nn.Sequential and can_be_bypassed(block.layers)
    steps = _steps(block.layers) if is_plain and isinstance(block.scale, int | float) else []
    if len(steps) != 2 or steps[1].skip is not None:
        return []
    return [steps[0], steps[1]._replace(skip=block.scale)]


def _steps(layers: nn.Sequential) -> list[Step]:
    """There are none if anything else is among the `layers`."""
    steps: list[Step] = []
    for layer in layers:
        if not can_be_bypassed(layer):
            return []
        if isinstance(layer, nn.Conv2d) and type(layer) in (nn.Conv2d, Conv3x3):
            steps.append(Step(layer))
        elif type(layer) is nn.ReLU and steps and steps[-1].skip is None:
            steps[-1] = steps[-1]._replace(relu=True)
        elif type(layer) is ResidualBlock and (block := _block_steps(layer)):
            steps += block
        else:
            return []
    return [] if steps and steps[-1].relu else steps
