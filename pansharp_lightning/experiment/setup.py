"""The objects that a config describes. Making them checks every setting, and reads no pixel."""

import logging
import os
from collections.abc import Mapping
from pathlib import Path
from typing import Any

from lightning import Trainer, seed_everything
from lightning.pytorch.utilities import rank_zero_only

from pansharp_lightning.classical import make_classical
from pansharp_lightning.classical.base import Classical
from pansharp_lightning.data.joint import JointData
from pansharp_lightning.data.module import SharpeningData
from pansharp_lightning.errors import UserError, require_count, require_flag, require_section, unknown
from pansharp_lightning.experiment.callbacks import Checkpoints
from pansharp_lightning.experiment.csv_log import CsvLog
from pansharp_lightning.experiment.folder import RunFolder
from pansharp_lightning.experiment.loggers import Loggers
from pansharp_lightning.experiment.snapshot import Snapshot
from pansharp_lightning.experiment.stopping import Stop
from pansharp_lightning.experiment.stored_model import bring_to_units, on_other_optics, scoring_config
from pansharp_lightning.experiment.trainer import make_trainer
from pansharp_lightning.imaging.fusion import Fusion
from pansharp_lightning.imaging.optics import Optics
from pansharp_lightning.losses import Loss
from pansharp_lightning.methods.building import Spec
from pansharp_lightning.methods.checkpoint import Checkpoint, Model, build_model, load_checkpoint, model_card
from pansharp_lightning.methods.optimisation import Optimizer, Schedule
from pansharp_lightning.networks import Network, Sharpener
from pansharp_lightning.networks.base import INITIALISERS, initialise
from pansharp_lightning.sensor import sensor_settings

log = logging.getLogger(__name__)

_GROUPS = ("model", "loss", "dataset", "optimizer", "schedule", "logger")
_ALWAYS_BESIDE = ("bicubic", "mtf_glp_fs")
_CHOICES = {"normalisation": ("standardise", "range"), "init": ("default", *INITIALISERS)}


class Setup:
    def __init__(self, config: Mapping[str, Any], folder: RunFolder, continues: bool) -> None:
        """`continues` says that the folder holds this run, unfinished."""
        self.config, self.folder, self.stop = config, folder, Stop()
        for key in (*_GROUPS, "sensor", "trainer", "training", "gan"):
            require_section(key, config.get(key))
        self.specs = {group: Spec.from_config(group, config[group]) for group in _GROUPS}
        self.stored: Checkpoint | None = None
        """What `checkpoint=` names."""
        if config.get("checkpoint") is not None:
            self.stored = self.load(Path(str(config["checkpoint"])).expanduser())
            self.config = config = scoring_config(config, self.stored)
            self.specs["model"] = self.stored.spec
        elif config["start_from"] is not None and config["trainer"]["max_steps"] == 0:
            raise UserError(
                "trainer.max_steps is 0, but must be at least 1. To score a checkpoint without training, "
                f"give checkpoint={config['start_from']} in place of start_from=."
            )
        self.seed = require_count("seed", config["seed"], least=0)
        seed_everything(self.seed % 2**32, verbose=False)
        self.members = [self._dataset(config["sensor"])]
        """The data of each sensor."""
        self.loss = _build_loss(self.specs["loss"])
        self.optimizer: Optimizer = self.specs["optimizer"].build("optimizer", Optimizer)
        self.schedule: Schedule = self.specs["schedule"].build("schedule", Schedule)
        self.loggers: Loggers = self.specs["logger"].build("logger", Loggers)
        for key, choices in _CHOICES.items():
            if config["training"][key] not in choices:
                raise unknown(f"training.{key}", config["training"][key], choices)
        require_flag("trainer.compile", config["trainer"]["compile"])

        self.card: dict[str, Any] = {}
        """What every checkpoint says of the model. It is complete after `prepare`."""
        self.log = CsvLog(folder.log, self.members[0].simulated)
        self.tester = self.trainer(max_steps=1) if self.stored else self.trainer()
        # Lightning knows the rank of the processes that it starts itself only once it has started them.
        self.leads = self.tester.is_global_zero and os.environ.get("LOCAL_RANK", "0") == "0"
        if not self.leads:
            logging.getLogger("pansharp_lightning").setLevel(logging.ERROR)
        elif not continues:
            folder.require_unused()

        self.members += self._more_sensors(config["more_sensors"])
        self.data = JointData.of(self.members) if len(self.members) > 1 else self.members[0]
        self.trains = not self.stored and issubclass(
            self.specs["model"].locate("model", (Network, Classical)), Network
        )
        self.last_written = folder.last_written()
        self.snapshot = (
            Snapshot.read(folder.last) if continues and self.trains and self.last_written else None
        )
        """Where the run stands, if it is being resumed."""
        self.model = self._model(self.data.optics)
        if self.trains and isinstance(self.model, Sharpener):
            self.loss.prepare(self.data.optics, self.model.network.multiscale)
        self.baselines(self.data.optics)

    def _dataset(self, sensor: Mapping[str, Any], **changes: Any) -> SharpeningData:
        spec = self.specs["dataset"]
        spec = spec._replace(options={**spec.options, **changes})
        given = {"sensor": sensor, "convention": self.config["convention"], "seed": self.seed}
        data: SharpeningData = spec.build("dataset", SharpeningData, **given)
        return data

    def _more_sensors(self, more: Any) -> list[SharpeningData]:
        """A list of names keeps the dataset's settings, and a mapping gives each sensor its own root."""
        if not isinstance(more, dict):
            more = dict.fromkeys(as_list(more))
        if self.specs["dataset"].name == "folder" and None in more.values():
            raise UserError("Each of more_sensors needs its own scenes, as in 'more_sensors={wv2: FOLDER}'.")
        if "root" not in self.specs["dataset"].options and any(more.values()):
            raise UserError("more_sensors names folders, but the dataset reads none. Add dataset=folder.")
        subset = (
            self.config["sensor"].get("bands") and more and list(self.members[0].optics.sensor.band_names)
        )
        return [
            self._dataset(
                {**sensor_settings(name), "bands": subset or None}, **({"root": root} if root else {})
            )
            for name, root in more.items()
        ]

    def _model(self, optics: Optics) -> Model:
        spec, path = self.specs["model"], self.config["start_from"]
        if self.stored:
            path = Path(str(self.config["checkpoint"]))
            return on_other_optics(self.stored, path, optics, self.config["trainer"]["precision"])
        if path is None:
            return build_model(spec, optics, self.config["trainer"]["precision"])
        start = self.load(self.folder.last if self.snapshot else Path(str(path)).expanduser())
        has, wants = (
            f"{name} on {', '.join(o.sensor.band_names)} at ratio {o.ratio}, convention {o.convention}"
            for name, o in ((start.spec.name, start.model.optics), (spec.name, optics))
        )
        if has != wants:
            raise UserError(
                f"start_from {path} is {has}, but this run is {wants}. Make the overrides match it."
            )
        if start.spec != spec:
            log.warning("The network is start_from's, with %s, and not %s.", start.spec.options, spec.options)
        self.specs["model"] = start.spec
        self.config = {**self.config, "model": {**self.config["model"], **start.spec.options}}
        model = build_model(start.spec, optics, self.config["trainer"]["precision"])
        if isinstance(model, Sharpener) and isinstance(start.model, Sharpener):
            model.load_state_dict(start.model.state_dict())
        return model

    def load(self, path: Path) -> Checkpoint:
        return load_checkpoint(path, self.config["trainer"]["precision"], allow=[self.specs["model"].target])

    def saved(self, path: Path, trainer: Trainer) -> Checkpoint:
        """A checkpoint of this run, from the first process's folder: under torchrun each names its own."""
        return self.load(Path(trainer.strategy.broadcast(str(path))))

    def trainer(self, checkpoints: Checkpoints | None = None, **changes: Any) -> Trainer:
        return make_trainer({**self.config["trainer"], **changes}, [checkpoints or self.stop], [self.log])

    def baselines(self, optics: Optics) -> dict[str, Fusion]:
        return {
            name: make_classical(name, optics)
            for name in (*_ALWAYS_BESIDE, *as_list(self.config["baselines"]))
        }

    def prepare(self) -> None:
        """Read the data, and fit the network's normalisation to it."""
        data, model = self.data, self.model
        origin = {
            "description": data.describe(),
            "simulated": self.members[0].simulated,
            "fingerprint": data.prepared.fingerprint,
            "sensors": [member.optics.sensor.name for member in self.members],
        }
        self.card.update(
            model_card(self.specs["model"], data.optics, self.stored.data if self.stored else origin)
        )
        if not isinstance(model, Sharpener):
            return
        if self.trains:
            data.training_set()  # refuses a dataset that has nothing to train on
        if self.stored:
            bring_to_units(model, data.prepared.full_scale)
        elif self.config["start_from"] is None:
            self._start_afresh(model)
        elif float(model.full_scale) != data.prepared.full_scale:
            raise UserError(
                f"start_from was trained on data up to {float(model.full_scale):g}, but this data runs to "
                f"{data.prepared.full_scale:g}. Bring it to the same units."
            )
        if self.config["trainer"]["compile"]:
            model.compile_layers()

    def _start_afresh(self, model: Sharpener) -> None:
        statistics, full_scale = self.data.prepared.statistics, self.data.prepared.full_scale
        assert statistics is not None
        means, deviations = (
            (statistics.ms_mean, statistics.guide_mean),
            (statistics.ms_std, statistics.guide_std),
        )
        model.standardise(means, deviations, full_scale)
        if self.config["training"]["normalisation"] == "range":
            model.ms_scaling.set(0, full_scale)
            model.guide_scaling.set(0, full_scale)
        if (scheme := self.config["training"]["init"]) != "default":
            initialise(model.network, scheme)


def is_first_process() -> bool:
    """As far as the environment tells, for when there is no trainer to ask."""
    return getattr(rank_zero_only, "rank", 0) == 0


def as_list(value: Any) -> list[str]:
    """A config value that is a list of names, one name, or null."""
    return [str(name) for name in (value if isinstance(value, list) else [] if value is None else [value])]


def _build_loss(spec: Spec) -> Loss:
    if isinstance(parts := spec.options.get("parts"), dict):
        built = {
            name: _build_loss(Spec.from_config(f"loss.parts.{name}", part)) for name, part in parts.items()
        }
        spec = spec._replace(options={**spec.options, "parts": built})
    loss: Loss = spec.build("loss", Loss)
    return loss
