"""What `auto` precision chooses on each kind of processor."""

import pytest
import torch

from pansharp_lightning import compiled, load_sensor
from pansharp_lightning.imaging.optics import make_optics
from pansharp_lightning.networks import DSen2, Sharpener, precision


@pytest.fixture
def processor(monkeypatch):
    def having(*instructions):
        monkeypatch.setattr(precision, "_cpu_has", instructions.__contains__)
        precision.has_fast_bf16.cache_clear()

    yield having
    precision.has_fast_bf16.cache_clear()


def type_of_layers(width, asked="auto"):
    sharpener, seen = Sharpener(DSen2(make_optics(load_sensor("ikonos")), width, blocks=1), asked), []
    sharpener.network.detail.register_forward_hook(lambda *call: seen.append(call[-1].dtype))
    sharpener(torch.rand(1, 4, 2, 2), torch.rand(1, 1, 8, 8))
    return seen.pop()


@pytest.mark.parametrize(
    ("instructions", "width", "asked", "expected"),
    [
        ((), 32, "auto", torch.float32),
        (("avx512_bf16",), 32, "auto", torch.bfloat16),
        (("avx512_bf16",), 128, "auto", torch.float32),
        (("avx512_bf16",), 128, "bf16", torch.bfloat16),
        (("avx512_bf16", "amx_tile"), 128, "auto", torch.bfloat16),
    ],
)
def test_bf16_is_taken_where_it_is_faster_or_asked_for(processor, instructions, width, asked, expected):
    processor(*instructions)
    assert type_of_layers(width, asked) == expected


def test_a_wide_network_takes_bf16_without_the_compiled_loops(processor, monkeypatch):
    processor("avx512_bf16")
    monkeypatch.setenv(compiled.SWITCH, "0")
    assert type_of_layers(128) == torch.bfloat16
