"""One run: prepare the data, take a network through its stages, and score the model beside the baselines."""

import logging
from collections.abc import Mapping
from pathlib import Path
from typing import Any

from pansharp_lightning import __version__
from pansharp_lightning.data.module import SharpeningData
from pansharp_lightning.errors import UserError
from pansharp_lightning.experiment.folder import section
from pansharp_lightning.experiment.gan_stage import GanStage
from pansharp_lightning.experiment.identity import scored_fingerprint
from pansharp_lightning.experiment.preview import write_crops, write_preview
from pansharp_lightning.experiment.setup import Setup, as_list
from pansharp_lightning.experiment.supervised_stage import SupervisedStage
from pansharp_lightning.imaging.fusion import Fusion
from pansharp_lightning.methods.checkpoint import save_model
from pansharp_lightning.methods.evaluation import Evaluation
from pansharp_lightning.networks import Sharpener

log = logging.getLogger(__name__)


class Run:
    """Building it checks every setting; calling it does the work and returns the content of metrics.json."""

    def __init__(
        self, config: Mapping[str, Any], folder: Path, group: str | None = None, resume: bool = False
    ) -> None:
        self.setup = setup = Setup(config, folder, resume)
        self.rows: list[tuple[Any, ...]] = []
        stages = as_list(config["stages"])
        if stages not in (["supervised"], ["gan"], ["supervised", "gan"]):
            raise UserError(f"stages is {stages}, but must be [supervised], [gan] or [supervised,gan].")
        learns = isinstance(setup.model, Sharpener)
        if "gan" in stages and not learns:
            raise UserError(
                f"{setup.specs['model'].name} has no weights for a GAN to train. Choose a network."
            )
        if stages == ["gan"] and config["start_from"] is None:
            raise UserError(
                "The GAN stage alone needs trained weights. Add start_from=RUN/checkpoints/best.ckpt."
            )
        self.gan = GanStage(setup) if "gan" in stages else None
        best = setup.folder.supervised if self.gan else setup.folder.best
        self.supervised = SupervisedStage(setup, best) if learns and "supervised" in stages else None

    def __call__(self) -> dict[str, Any] | None:
        """None in every process but the first."""
        setup, simulated = self.setup, self.setup.members[0].simulated
        if simulated:
            log.info("The data is simulated. For your own, add: dataset=folder dataset.root=FOLDER")
        setup.prepare()
        if self.gan:
            _ = self.gan.data  # refuses patches that are too large now, and not after the first stage
        if setup.leads:
            setup.folder.start(setup.config, simulated)
            log.info("Run folder: %s", setup.folder.path)
        succeeded = False
        try:
            metrics = self._report(self._train())
            succeeded = True
        finally:
            setup.loggers.finish(succeeded)
        return metrics

    def _train(self) -> dict[str, Any]:
        setup, model = self.setup, self.setup.model
        facts: dict[str, Any] = {"loss": None, "parameters": 0}
        if not isinstance(model, Sharpener):
            for path in (setup.folder.best, setup.folder.last) if setup.leads else ():
                save_model(model, setup.card, path)
            return facts
        facts["parameters"] = sum(parameter.numel() for parameter in model.parameters())
        for stage in (self.supervised, self.gan):
            facts |= stage(model) if stage else {}
        return facts

    def _methods(self) -> list[dict[str, Fusion]]:
        """For each sensor: the model as its checkpoint rebuilds it, and the baselines."""
        setup, kind = self.setup, type(self.setup.model)
        network = setup.saved(setup.folder.best, setup.tester).model if kind is Sharpener else None
        return [
            {"model": network or setup.specs["model"].build("model", kind, optics), **setup.baselines(optics)}
            for optics in (member.optics for member in setup.members)
        ]

    def _score(self, data: SharpeningData, methods: Mapping[str, Fusion]) -> dict[str, Any]:
        ends = self.gan.ends if self.gan else {}
        evaluation = Evaluation({**methods, **ends}, data.optics, data.prepared.full_scale, warm_up=True)
        self.setup.tester.test(evaluation, datamodule=data, verbose=False)
        scores = {
            name: section(one) | {"seconds_per_megapixel": evaluation.seconds_per_megapixel[name]}
            for name, one in evaluation.scores.items()
        }
        self.rows += [
            (one.method, data.optics.sensor.name, one.section, one.image, index, value)
            for one in evaluation.images
            for index, value in one.values.items()
        ]
        result = {
            "data": data.describe(),
            "test_fingerprint": scored_fingerprint(data),
            **scores["model"],
            "baselines": {name: scores[name] for name in methods if name != "model"},
        }
        return result | ({"stages": {name: scores[name] for name in ends}} if ends else {})

    def _report(self, facts: Mapping[str, Any]) -> dict[str, Any] | None:
        setup, data, name = self.setup, self.setup.members[0], self.setup.specs["model"].name
        methods, sensor = self._methods(), data.optics.sensor
        by_sensor = {
            member.optics.sensor.name: self._score(member, own)
            for member, own in zip(setup.members, methods, strict=True)
        }
        if not setup.leads:
            return None
        scores = by_sensor[sensor.name]
        flat = {
            f"test/{part}/{index}": mean for part in scores["images"] for index, mean in scores[part].items()
        }
        for logger in setup.logs:
            logger.log_metrics(flat, facts.get("gan", facts.get("training", {})).get("steps", 0))
        title = f"{name}{' + ' + facts['loss'] if facts['loss'] else ''}, sensor {sensor.name}"
        write_preview(
            setup.folder.preview, title + ", SIMULATED DATA" * data.simulated, methods[0], data.prepared.test
        )
        write_crops(setup.folder.crops, methods[0], data.prepared.test)
        setup.folder.write_images(self.rows)
        return setup.folder.write_metrics(
            {
                "package_version": __version__,
                "model": name,
                **facts,
                "sensor": sensor.name,
                "bands": sensor.band_names,
                "convention": data.optics.convention,
                "dataset": setup.specs["dataset"].name,
                "data_fingerprint": setup.data.prepared.fingerprint,
                "simulated": data.simulated,
                "seed": setup.seed,
                **scores,
                **({"sensors": by_sensor} if len(by_sensor) > 1 else {}),
            }
        )
