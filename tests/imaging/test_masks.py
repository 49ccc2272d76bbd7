import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from torch import nan
from torch.testing import assert_close

from pansharp_lightning.imaging.masks import coarsen, fill_invalid, refine


def test_one_invalid_pixel_spoils_its_block():
    mask = torch.ones(1, 4, 6, dtype=torch.bool)
    mask[0, 1, 4] = False
    assert coarsen(mask, 2).tolist() == [[[True, True, False], [True, True, True]]]


@given(st.integers(1, 8))
def test_refine_repeats_and_coarsen_undoes_it(ratio):
    mask = torch.rand(2, 1, 3, 5) < 0.5
    assert torch.equal(refine(mask, ratio), torch.kron(mask.int(), torch.ones(ratio, ratio).int()).bool())
    assert torch.equal(coarsen(refine(mask, ratio), ratio), mask)


def test_valid_values_grow_as_far_as_the_reach():
    row = torch.tensor([[[2, nan, 6, nan, nan, nan]]])
    assert fill_invalid(row, row.isfinite(), 2).flatten().tolist() == [2, 4, 6, 6, 6, 4]
    assert fill_invalid(row, row.isfinite(), 1, torch.tensor([[[9.0]]])).flatten().tolist() == [
        2,
        4,
        6,
        6,
        9,
        9,
    ]


@given(st.integers(0, 5), st.floats(0.05, 1))
def test_filling_keeps_valid_pixels_and_ignores_what_the_others_held(reach, share):
    image, mask = 1 + torch.rand(2, 3, 9, 8), torch.rand(2, 1, 9, 8) < share
    mask[..., 0, 0] = True
    filled = fill_invalid(image.where(mask, nan), mask, reach)
    assert torch.equal(filled * mask, image * mask)
    assert torch.equal(filled, fill_invalid(image.where(mask, -9999), mask, reach))
    assert 1 <= filled.min() <= filled.max() <= 2
    assert_close(filled[1], fill_invalid(image[1], mask[1], reach))


def test_an_image_with_nothing_valid_fills_with_zero():
    image = torch.full((2, 3, 3), nan)
    assert torch.equal(fill_invalid(image, image[:1].isfinite(), 2), torch.zeros(2, 3, 3))


@pytest.mark.parametrize("reach", [1, 6, 20])
def test_filling_only_near_the_edges_gives_what_filling_everywhere_does(reach):
    """A batch is always filled as a whole."""
    image, mask = torch.rand(2, 500, 470), torch.ones(1, 500, 470, dtype=torch.bool)
    mask[:, :, -3:] = mask[:, :90, :70] = mask[:, 255:257, 30:33] = False
    everywhere = fill_invalid(image[None], mask[None], reach)[0]
    assert torch.equal(fill_invalid(image, mask, reach), everywhere)
