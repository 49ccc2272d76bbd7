import pytest
import torch

from pansharp_lightning import load_sensor
from pansharp_lightning.imaging.optics import CONVENTIONS, make_optics


@pytest.mark.filterwarnings("ignore::torch.jit.TracerWarning", "ignore::DeprecationWarning")
@pytest.mark.parametrize("convention", CONVENTIONS)
@pytest.mark.parametrize("name", ["blur", "expand", "shrink"])
@pytest.mark.parametrize("bands", [1, 4])
def test_a_traced_filter_holds_for_other_sizes_and_values(convention, name, bands):
    method = getattr(make_optics(load_sensor("quickbird"), convention), name)
    traced = torch.jit.trace(lambda image: method(image), torch.rand(2, bands, 8, 12), check_trace=False)
    for shape in (1, bands, 1, 1), (3, bands, 37, 6):
        image = torch.rand(shape)
        torch.testing.assert_close(traced(image), method(image))
