import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st

from pansharp_lightning.losses import FUSE, LossInputs


def terms(fused, reference, mask=None, **options):
    found = FUSE(**options).terms(LossInputs(fused, reference, fused[:, :1], mask))
    return {name: float(term) for name, term in found.items()}


def test_a_ramp_by_hand():
    """Across a slope of 3, three of the four central differences are 6."""
    ramp = (3 * torch.arange(5.0, dtype=torch.float64)).expand(2, 2, 4, 5)
    expected = {"spectral": 6, "structural": 0.1 * 3 * 6, "regularisation": 0.01 * 6}
    assert terms(ramp, 0 * ramp, epsilon=1e-20) == pytest.approx(expected)


def test_the_half_norm_counts_a_rare_edge_by_the_square_of_its_share():
    step = (torch.arange(10.0, dtype=torch.float64) > 4).double().expand(1, 1, 6, 10)
    assert terms(step, 0 * step, epsilon=1e-20)["structural"] == pytest.approx(0.1 * 3 * (2 / 8) ** 2)


def test_gradients_are_finite_at_zero_error():
    reference = torch.rand(2, 3, 8, 8)
    fused = reference.clone().requires_grad_()
    loss = FUSE(regularisation=0)(LossInputs(fused, reference, reference))
    loss.backward()
    assert float(loss.detach()) == pytest.approx(0, abs=1e-12)
    assert fused.grad.isfinite().all()


@given(height=st.integers(3, 9), width=st.integers(3, 9))
def test_a_mask_gives_what_cropping_does(height, width):
    fused, reference = torch.rand(2, 2, 2, 10, 10, dtype=torch.float64)
    mask = torch.zeros(2, 1, 10, 10, dtype=torch.bool)
    mask[..., :height, :width] = True
    cropped = terms(fused[..., :height, :width], reference[..., :height, :width])
    assert terms(torch.where(mask, fused, 1e6), reference, mask) == pytest.approx(cropped)
