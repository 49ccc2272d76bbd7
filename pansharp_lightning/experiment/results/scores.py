"""Scoring a run's model beside the baselines, and the files that show the result."""

from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import numpy as np
from lightning import Trainer
from lightning.pytorch.loggers import TensorBoardLogger
from PIL import Image

from pansharp_lightning import __version__
from pansharp_lightning.classical import make_classical
from pansharp_lightning.data.joint import members_of
from pansharp_lightning.data.module import SharpeningData
from pansharp_lightning.experiment.config.datasets import dataset_name
from pansharp_lightning.experiment.config.keys import as_list
from pansharp_lightning.experiment.results.preview import Shown, write_crops, write_preview
from pansharp_lightning.experiment.runs.identity import scored_fingerprint
from pansharp_lightning.experiment.runs.run import RunInProgress
from pansharp_lightning.imaging.fusion import Fusion
from pansharp_lightning.methods.base import SharpeningModule
from pansharp_lightning.methods.checkpoint import build_model
from pansharp_lightning.methods.evaluation import Scores
from pansharp_lightning.networks import Sharpener

_ALWAYS_BESIDE = ("bicubic", "mtf_glp_fs")


class Results:
    """What metrics.json will hold. Training adds to its `facts`, and each sensor's test to its scores."""

    def __init__(self, run: RunInProgress, module: SharpeningModule, data: SharpeningData) -> None:
        self.run, self.module, self.data = run, module, data
        names = (*_ALWAYS_BESIDE, *as_list(run.config["baselines"]))
        self._baselines = {
            one: {name: make_classical(name, one.optics) for name in names} for one in members_of(data)
        }
        weights = module.sharpener.parameters() if isinstance(module.sharpener, Sharpener) else ()
        self.facts: dict[str, Any] = {"loss": None, "parameters": sum(one.numel() for one in weights)}
        if (path := run.config["checkpoint"]) is not None:
            stored = run.load(Path(path))
            self.facts["checkpoint"] = {"path": str(path), "step": stored.step, "trained_on": stored.data}
        self.stages: Mapping[str, Fusion] = {}
        """After a GAN stage: the network at the end of each stage."""
        self._by_sensor: dict[str, dict[str, Any]] = {}
        self._rows: list[tuple[Any, ...]] = []
        self._shown: Shown | None = None

    @contextmanager
    def scoring(self, trainer: Trainer, data: SharpeningData) -> Iterator[None]:
        """Around `trainer.test` on one sensor. A trained model is scored as its checkpoint rebuilds it."""
        model, evaluation, sensor = self.module.sharpener, self.run.evaluation, data.optics.sensor.name
        if self.run.stages:
            model = self.run.load(self.run.folder.best, trainer).model
        elif not isinstance(model, Sharpener):
            model = build_model(self.module.spec, data.optics)
        methods: dict[str, Fusion] = {"model": model, **self._baselines[data]}
        evaluation.methods = {**methods, **self.stages}
        if self._shown is None:
            self._shown = Shown(methods, data.prepared.test)
            evaluation.on_result = self._shown.keep
        yield
        evaluation.on_result = None
        scores = {
            name: _section(evaluation.scores.get(name, {}))
            | {"seconds_per_megapixel": evaluation.seconds_per_megapixel.get(name)}
            for name in evaluation.methods
        }
        self._by_sensor[sensor] = {
            "data": data.describe(),
            "test_fingerprint": scored_fingerprint(data, _most_scored(trainer)),
            **({"registration": data.prepared.registration} if data.prepared.registration else {}),
            **scores["model"],
            "baselines": {name: scores[name] for name in self._baselines[data]},
            **({"stages": {name: scores[name] for name in self.stages}} if self.stages else {}),
        }
        self._rows += [
            (one.method, sensor, one.section, one.image, index, value)
            for one in evaluation.images
            for index, value in one.values.items()
        ]

    def write(self) -> dict[str, Any]:
        """Write the pictures and the scores of each image, and return the content of metrics.json."""
        run, facts, data = self.run, self.facts, members_of(self.data)[0]
        name, sensor, folder = self.module.spec.name, data.optics.sensor, self.run.folder
        assert self._shown is not None
        if isinstance(model := self._shown.methods["model"], Sharpener):
            model.cpu()  # where half precision is slow, unless `auto` finds it fast
            model.precision = "auto" if model.precision == "auto" else "fp32"
        title = f"{name}{' + ' + facts['loss'] if facts['loss'] else ''}, sensor {sensor.name}"
        write_preview(folder.preview, title + ", SIMULATED DATA" * data.simulated, self._shown)
        write_crops(folder.crops, self._shown)
        folder.write_images(self._rows)
        scores, steps = (
            self._by_sensor[sensor.name],
            facts.get("gan", facts.get("training", {})).get("steps", 0),
        )
        flat = {
            f"test/{part}/{index}": mean for part in scores["images"] for index, mean in scores[part].items()
        }
        for logger in run.loggers:
            logger.log_metrics(flat, steps)
            if isinstance(logger, TensorBoardLogger):
                logger.experiment.add_image(
                    "preview", np.array(Image.open(folder.preview)), steps, dataformats="HWC"
                )
            logger.finalize("success")
        return {
            "package_version": __version__,
            "model": name,
            **facts,
            "sensor": sensor.name,
            "bands": sensor.band_names,
            "convention": data.optics.convention,
            "dataset": dataset_name(run.config["dataset"]),
            "data_fingerprint": self.data.prepared.fingerprint,
            "simulated": data.simulated,
            "seed": run.config["seed"],
            **{key: folder.read_record()["starts"][-1][key] for key in ("versions", "git")},
            **scores,
            **({"sensors": self._by_sensor} if len(self._by_sensor) > 1 else {}),
        }


def _most_scored(trainer: Trainer) -> int:
    """How many test images the trainer's limit on batches has let through."""
    return int(sum(trainer.num_test_batches)) * trainer.world_size


def _section(scores: Scores) -> dict[str, Any]:
    """One method's scores as metrics.json holds them."""

    def column(field: str) -> dict[str, Any]:
        return {
            part: {name: getattr(score, field) for name, score in indexes.items()}
            for part, indexes in {"reduced": {}, "full": {}, **scores}.items()
        }

    counts = {part: max(indexes.values(), default=0) for part, indexes in column("count").items()}
    return {**column("mean"), "stderr": column("stderr"), "images": counts}
