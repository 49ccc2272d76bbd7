"""These tests run on the stand-in, or on a real GPU with PANSHARP_TEST_DEVICE=cuda.

The stand-in cannot be taken out of a process. So where other tests are collected too, this folder becomes
one test, which runs its tests in a process of their own.
"""

import os
import subprocess
import sys
from pathlib import Path

import pytest
import torch
from lightning.pytorch.accelerators import AcceleratorRegistry

from pansharp_lightning.scenes.fusing import engine
from tests.gpu.accelerator import StandInAccelerator
from tests.gpu.stand_in import plug_in

FOLDER = Path(__file__).resolve().parent


class InOwnProcess(pytest.Item):
    def __init__(self, *, tests, **options):
        super().__init__(**options)
        self.tests = tests

    def runtest(self):
        command = [sys.executable, "-m", "pytest", "-q", "-p", "no:cacheprovider", *self.tests]
        done = subprocess.run(command, cwd=self.config.rootpath, capture_output=True, text=True)
        if done.returncode:
            pytest.fail(done.stdout + done.stderr, pytrace=False)

    def reportinfo(self):
        return self.path, 0, self.nodeid


@pytest.hookimpl(trylast=True)
def pytest_collection_modifyitems(items):
    own, others = [], []
    for item in items:
        (own if FOLDER in item.path.resolve().parents else others).append(item)
    if own and others:
        tests = [item.nodeid for item in own]
        apart = InOwnProcess.from_parent(own[0].getparent(pytest.Module), name="in_own_process", tests=tests)
        items[:] = [apart, *others]  # it is long, so at the end it would leave a core idle


@pytest.fixture
def device(monkeypatch):
    """The stand-in, which `sharpen` and `Trainer` then accept by name too, or the first real GPU."""
    match os.environ.get("PANSHARP_TEST_DEVICE", ""):
        case "cuda":
            if not torch.cuda.is_available():
                pytest.fail("PANSHARP_TEST_DEVICE is cuda, but PyTorch finds no GPU.", pytrace=False)
            monkeypatch.setattr(torch.backends.cudnn, "allow_tf32", False)  # to agree with the CPU
            return torch.device("cuda", 0)
        case "":
            stand_in, choose = plug_in(), engine.choose_device

            def choose_device(name):
                return stand_in if str(name).startswith(stand_in.type) else choose(name)

            monkeypatch.setattr(engine, "choose_device", choose_device)
            AcceleratorRegistry.register(stand_in.type, StandInAccelerator, override=True)
            return stand_in
        case other:
            pytest.fail(f"PANSHARP_TEST_DEVICE is {other}, but must be cuda or not set.", pytrace=False)
