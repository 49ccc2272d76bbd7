"""The rules that the stand-in claims to share with CUDA. On a real GPU, these tests check that claim."""

import copy
import os
import subprocess
import sys
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import pytest
import torch
import torch.nn.functional as F
from torch import nn

from tests.gpu.stand_in import count_transfers

pytestmark = pytest.mark.slow

REFUSED = {
    "sum": lambda x: x + torch.ones(4),
    "in_place": lambda x: torch.ones(4).add_(x),
    "into_a_host_scalar": lambda x: torch.ones(()).add_(x[0]),
    "product": lambda x: torch.ones(2, 4) @ x,
    "cat": lambda x: torch.cat([x, torch.ones(1)]),
    "stack_of_scalars": lambda x: torch.stack([x[0], torch.ones(())]),
    "where": lambda x: torch.where(torch.ones(4, dtype=torch.bool), x, 0),
    "index_select": lambda x: x.index_select(0, torch.tensor([1])),
    "device_index_into_the_host": lambda x: torch.ones(9)[x.long()],
    "layer_left_behind": lambda x: nn.Conv2d(1, 1, 1)(x.view(1, 1, 2, 2)),
}
WAITS = {
    "item": lambda x: x[0].item(),
    "float": lambda x: float(x[0]),
    "bool": lambda x: bool(x.any()),
    "tolist": lambda x: x.tolist(),
    "cpu": lambda x: x.cpu(),
    "copy": lambda x: torch.empty(4).copy_(x),
    "nonzero": lambda x: x.nonzero(),
    "mask": lambda x: x[x > 1],
    "checked_solve": lambda x: torch.linalg.inv(x.diag()),
}
UPLOADS = {
    "to": lambda x: torch.ones(4).to(x.device),
    "tensor": lambda x: x.new_tensor([1, 2]),
    "copy": lambda x: x.copy_(torch.ones(4)),
    "host_index": lambda x: x[torch.tensor([2, 0])],
    "list_index": lambda x: x[[2, 0]],
}


@pytest.fixture
def x(device):
    return torch.tensor([1.0, 2.0, 3.0, 4.0], device=device)


@pytest.mark.parametrize("name", REFUSED)
def test_mixed_devices_are_refused(x, name):
    with pytest.raises(RuntimeError, match="same device|should be the same"):
        REFUSED[name](x)


def test_numpy_is_refused(x):
    with pytest.raises(TypeError, match="can't convert"):
        x.numpy()


def test_host_scalars_indexes_and_copies_are_allowed(x):
    assert (torch.tensor(2.0) * x).tolist() == [2, 4, 6, 8]
    assert x[torch.tensor([2, 0])].tolist() == [3, 1]
    x[1:3].copy_(torch.zeros(2))
    assert x.tolist() == [1, 0, 0, 4]


@pytest.mark.parametrize("name", WAITS)
def test_waits_are_counted(x, name):
    with count_transfers(x.device) as transfers:
        WAITS[name](x)
    assert (len(transfers.waits), transfers.uploads) == (1, [])
    assert __file__ in transfers.waits[0]


@pytest.mark.parametrize("name", UPLOADS)
def test_blocking_uploads_are_counted_apart(x, name):
    with count_transfers(x.device) as transfers:
        UPLOADS[name](x)
    assert len(transfers.all) == 1
    assert len(transfers.uploads) == (x.device.type != "cuda")


def test_a_wait_in_the_backward_pass_is_counted(x):
    x.requires_grad_().register_hook(lambda gradient: gradient / gradient.max().item())
    with count_transfers(x.device) as transfers:
        x.square().sum().backward()
    assert x.grad.tolist() == [0.25, 0.5, 0.75, 1]
    assert len(transfers.waits) == 1


def test_factories_and_uploads_that_do_not_block_are_free(device):
    pinned = torch.ones(3).pin_memory()
    with count_transfers(device) as transfers:
        total = torch.arange(3, device=device) + torch.eye(3, device=device)[0]
        total += pinned.to(device, non_blocking=True) + torch.full((3,), 10, device=device)
    assert (total.device, total.tolist(), transfers.all) == (device, [12, 12, 13], [])
    assert (pinned.is_pinned(), torch.ones(3).is_pinned()) == (True, False)


@pytest.mark.parametrize("dtype", [torch.float16, torch.bfloat16])
def test_autocast_lowers_products_and_widens_sums(x, dtype):
    image = x.view(1, 1, 2, 2)
    with torch.autocast(x.device.type, dtype):
        low = F.conv2d(image, image)
        assert (low.dtype, (x @ x.diag()).dtype, low.item()) == (dtype, dtype, 30)
        assert {one.dtype for one in (low.sum(), low**2, low.exp(), low + x)} == {torch.float32}
        assert (x.double() @ x.double()).dtype == torch.float64
        assert (torch.eye(2) @ torch.eye(2)).dtype == torch.float32


@pytest.mark.parametrize("fused", [True, False])
def test_the_scaler_skips_a_step_that_overflows(x, fused):
    weight = nn.Parameter(x[None].clone())
    optimizer = torch.optim.AdamW([weight], lr=0.5, weight_decay=0, fused=fused)
    scaler = torch.amp.GradScaler(x.device.type, init_scale=2.0**14)
    for expected in ([1, 2, 3, 4], [0.5, 1.5, 2.5, 3.5]):  # 4·2¹⁴ is beyond fp16, and half of it is not
        optimizer.zero_grad()
        with count_transfers(x.device) as transfers:
            with torch.autocast(x.device.type, torch.float16):
                loss = F.linear(x, weight).sum()
            scaler.scale(loss).backward()
            scaler.step(optimizer)
            scaler.update()
        assert weight[0].tolist() == pytest.approx(expected)
        assert scaler.get_scale() == 2**13
    assert len(transfers.all) == (0 if fused else 1)


def test_a_module_is_copied_saved_and_loaded(device, tmp_path):
    layer = nn.Linear(2, 1)
    weight, values = layer.weight, layer.weight.tolist()
    assert layer.to(device).weight is weight
    twin = copy.deepcopy(layer)
    torch.save(layer.state_dict(), tmp_path / "layer.pt")
    nn.init.zeros_(weight)
    loaded, on_host = (torch.load(tmp_path / "layer.pt", place)["weight"] for place in (None, "cpu"))
    assert [one.device for one in (twin.weight, loaded, on_host)] == [device, device, torch.device("cpu")]
    assert [one.tolist() for one in (twin.weight, loaded, on_host)] == [values] * 3


def test_threads_in_inference_mode_share_the_device_and_the_count(x):
    total = torch.inference_mode()(lambda scale: (scale * x)[1:].add_(1).sum().item())
    with count_transfers(x.device) as transfers, ThreadPoolExecutor(2) as pool:
        assert list(pool.map(total, [1, 2])) == [12, 21]
    assert len(transfers.waits) == 2


def run_pytest(*arguments, **environment):
    command = [sys.executable, "-m", "pytest", "-q", "-p", "no:cacheprovider", *map(str, arguments)]
    root = Path(__file__).parents[2]
    options = ["-c", root / "pyproject.toml", "--rootdir", root]
    return subprocess.run(command + options, env=os.environ | environment, capture_output=True, text=True)


def test_other_tests_never_meet_the_stand_in_and_a_failure_in_its_process_shows(tmp_path):
    (tmp_path / "test_other.py").write_text("def test_other():\n    pass\n")
    (tmp_path / "watch.py").write_text(
        "import torch\ndef pytest_runtest_call(item):\n"
        "    assert not hasattr(torch, 'standin'), f'met in {item.name}'\n"
    )
    chosen = f"{__file__}::test_numpy_is_refused", tmp_path / "test_other.py"
    path = os.pathsep.join([str(tmp_path), *sys.path])
    output = run_pytest(*chosen, PANSHARP_TEST_DEVICE="", PYTEST_PLUGINS="watch", PYTHONPATH=path).stdout
    assert "1 failed, 1 passed" in output
    assert "met in test_numpy_is_refused" in output


def test_a_missing_gpu_fails(request, monkeypatch):
    monkeypatch.setenv("PANSHARP_TEST_DEVICE", "cuda")
    monkeypatch.setattr(torch.cuda, "is_available", lambda: False)
    with pytest.raises(pytest.fail.Exception, match="PyTorch finds no GPU"):
        request.getfixturevalue("device")
