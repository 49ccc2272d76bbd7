"""The manual's code, run as it is written."""

import json
import os
import re
import shlex
import subprocess
import sys
from pathlib import Path

import pytest
import rasterio

from pansharp_lightning import load_checkpoint
from pansharp_lightning.cli import main
from tests.commands import QUICK, ROOT
from tests.experiment.runs import rows
from tests.imagery import write_pair

pytestmark = pytest.mark.slow


def blocks(page):
    """The language and the code of each block, and the last name in backticks before it."""
    text = (ROOT / "docs" / page).read_text("utf-8")
    return [
        (kind, code, name)
        for name, kind, code in re.findall(r"(?:`([^`]+)`:\n\n)?```(\w+)\n(.*?)```", text, re.S)
    ]


@pytest.fixture(autouse=True)
def _with_a_scene(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    write_pair(Path("scenes"), "city", size=100)[1].rename("scenes/city_MS.tif")


def save(name, text):
    Path(name).parent.mkdir(parents=True, exist_ok=True)
    Path(name).write_text(text)


def test_the_tutorial():
    environment = os.environ | {"PATH": f"{Path(sys.executable).parent}:{os.environ['PATH']}"}
    for kind, code, name in blocks("tutorial.md"):
        if kind != "bash":
            save(name, code)
        elif code.startswith("pansharp "):  # a process would take longer to start than to work
            for line in code.replace("\\\n", "").splitlines():
                assert main(shlex.split(line)[1:]) == 0
        else:
            subprocess.run(["bash", "-ec", code], env=environment, check=True, timeout=300)
    runs = [json.loads(Path(f"sweep/{job}/metrics.json").read_text()) for job in range(4)]
    assert [(run["loss"], run["seed"]) for run in runs] == [("l1", 1), ("l1", 2), ("edges", 1), ("edges", 2)]
    assert all(run["reduced"]["ergas"] < run["baselines"]["bicubic"]["reduced"]["ergas"] for run in runs)
    assert any("train/edges" in row for row in rows("sweep/2"))
    assert "edges" in Path("report.html").read_text()
    with rasterio.open("learned.tif") as learned:
        assert (learned.count, learned.shape) == (8, (400, 400))


@pytest.mark.filterwarnings("ignore")
def test_training_from_python():
    names = {}
    for _, code, _ in blocks("python.md"):
        exec(code, names)
    assert (names["metrics"]["model"], load_checkpoint("mine.ckpt").step) == ("fusionnet", 2)
    assert names["gan"].global_step == 2


def test_extending(monkeypatch):
    monkeypatch.syspath_prepend(Path.cwd())
    network, model, module, *named = (code for _, code, _ in blocks("extending.md"))
    for name, code in {"my_networks.py": network, "conf/model/tiny.yaml": model, "mine.py": module}.items():
        save(name, code)
    for code in named:
        save(code.splitlines()[0].removeprefix("# "), code)
    own = [
        "model=tiny",
        "method._target_=mine.Module",
        "+method.delta=20",
        "optimizer=adam",
        "schedule=one_cycle",
    ]
    own += ["logger._target_=lightning.pytorch.loggers.CSVLogger", "trainer.log_every_n_steps=1"]
    own += ["+trainer.plugins=[{_target_: lightning.pytorch.plugins.io.AsyncCheckpointIO}]"]
    assert main(["train", "--config-dir", "conf", *own, *QUICK, "hydra.run.dir=run"]) == 0
    assert sum("train/huber" in row for row in rows("run/lightning_logs/version_0")) == 3
    assert load_checkpoint("run/checkpoints/best.ckpt", allow=["my_networks"]).spec.name == "tiny"
