"""One run: prepare the data, take a network through its stages, and score the model beside the baselines."""

import logging
from collections.abc import Iterator, Mapping
from contextlib import contextmanager, nullcontext, suppress
from datetime import UTC, datetime
from pathlib import Path
from typing import Any

from pansharp_lightning.data.cached_module import CachedData
from pansharp_lightning.errors import UserError
from pansharp_lightning.experiment.folder import RunFolder
from pansharp_lightning.experiment.gan_stage import GanStage
from pansharp_lightning.experiment.identity import content_fingerprint, environment
from pansharp_lightning.experiment.loggers import Loggers
from pansharp_lightning.experiment.results import score_run
from pansharp_lightning.experiment.resume import is_finished, require_same_run
from pansharp_lightning.experiment.setup import Setup, as_list, is_first_process
from pansharp_lightning.experiment.snapshot import STAGES
from pansharp_lightning.experiment.supervised_stage import SupervisedStage
from pansharp_lightning.methods.building import Spec
from pansharp_lightning.methods.checkpoint import save_model
from pansharp_lightning.networks import Sharpener

log = logging.getLogger(__name__)


class Run:
    """Building it checks every setting; calling it does the work and returns the content of metrics.json.

    `group` names the sweep that it is a job of. With `resume` it continues the run that the folder holds, if
    there is one. After SIGTERM or Ctrl-C it saves, and raises SystemExit(143) or KeyboardInterrupt.
    """

    def __init__(
        self, config: Mapping[str, Any], folder: Path, group: str | None = None, resume: bool = False
    ) -> None:
        self.config, self.folder, self.group = config, RunFolder(folder), group
        self.continues = resume and self.folder.config.exists()
        if self.continues:
            require_same_run(self.folder, config)
        self.finished = self.continues and is_finished(self.folder, config)
        if not self.finished:
            with self._reporting_a_false_start():
                self._build()

    def _build(self) -> None:
        self.setup = setup = Setup(self.config, self.folder, self.continues)
        stages = as_list(self.config["stages"])
        if stages not in (["supervised"], ["gan"], ["supervised", "gan"]):
            raise UserError(f"stages is {stages}, but must be [supervised], [gan] or [supervised,gan].")
        if setup.stored:
            stages = []
        if "gan" in stages and not setup.trains:
            raise UserError(
                f"{setup.specs['model'].name} has no weights for a GAN to train. Choose a network."
            )
        if stages == ["gan"] and self.config["start_from"] is None:
            raise UserError(
                "The GAN stage alone needs trained weights. Add start_from=RUN/checkpoints/best.ckpt."
            )
        self.gan = GanStage(setup) if "gan" in stages else None
        best = self.folder.supervised if self.gan else self.folder.best
        self.supervised = SupervisedStage(setup, best) if setup.trains and "supervised" in stages else None

    def __call__(self) -> dict[str, Any] | None:
        """None in every process but the first."""
        if self.finished:
            if not is_first_process():
                return None
            log.info("The run in %s is finished, and is left as it is.", self.folder.path)
            return self.folder.read_metrics()
        setup = self.setup
        with setup.stop.watching():
            if setup.members[0].simulated:
                log.info("The data is simulated. For your own, add: dataset=folder dataset.root=FOLDER")
            with self._reporting_a_false_start():
                setup.prepare()
                if self.gan:
                    _ = self.gan.data  # refuses patches that are too large now, and not after the first stage
            content = "-".join(content_fingerprint(member) for member in setup.members)
            if self.continues:
                self._require_same_data(content)
            with self._writing(content) if setup.leads else nullcontext():
                setup.stop.patient = True
                metrics = score_run(setup, self._train(), self.gan.ends if self.gan else {})
                if metrics is not None:
                    setup.loggers.publish(self.folder, metrics)
                    metrics = self.folder.write_metrics(metrics)
        return metrics

    def _require_same_data(self, content: str) -> None:
        setup, record = self.setup, self.folder.read_record()
        files = record.get("data_fingerprint") or (setup.snapshot and setup.snapshot.data_fingerprint)
        same_files = files in (None, setup.data.prepared.fingerprint)
        if "content_fingerprint" in record:
            # Only a cache's fingerprint holds the files' times, and so vouches for their content.
            same_files &= isinstance(setup.members[0], CachedData)
        if not same_files and content != record.get("content_fingerprint"):
            raise UserError(
                f"The data in {setup.data.describe()} is not what the run in {self.folder.path} began with. "
                f"Name that data with dataset.root=, or begin a new run with start_from={self.folder.last}."
            )

    @contextmanager
    def _writing(self, content: str) -> Iterator[None]:
        """The first process's hold on the folder and the logs."""
        setup, folder, snapshot = self.setup, self.folder, self.setup.snapshot
        simulated = setup.members[0].simulated
        with folder.held():
            if not self.continues:
                folder.require_unused()
            elif setup.last_written != folder.last_written():
                raise UserError(f"Another process has just written to {folder.path}. Resume the run again.")
            folder.start(setup.config, simulated)
            record = folder.read_record()
            start = {
                "time": datetime.now(UTC).isoformat(timespec="seconds"),
                "stage": snapshot.stage if snapshot else None,
                "step": snapshot.step if snapshot else 0,
                "processes": setup.tester.world_size,
                **environment(),
            }
            folder.update_record(
                seed=setup.seed,
                group=(group := self.group or record.get("group")),
                working_directory=str(Path.cwd()),
                data_fingerprint=setup.data.prepared.fingerprint,
                content_fingerprint=content,
                starts=[*record.get("starts", []), start],
            )
            log.info("Run folder: %s", folder.path)
            setup.log.open(*((STAGES.index(snapshot.stage), snapshot.step) if snapshot else ()))
            try:
                setup.loggers.open(folder, setup.config, group, simulated)
                setup.log.echo = setup.loggers.log
                yield
            except BaseException as error:
                setup.loggers.finish(status := setup.stop.status(error))
                if status != 1:
                    log.info("The run is stopped. To continue it: pansharp train resume=%s", folder.path)
                raise
            setup.loggers.finish(0)

    @contextmanager
    def _reporting_a_false_start(self) -> Iterator[None]:
        """A job of a sweep that cannot even begin shows as a failed run, and not as none."""
        try:
            yield
        except Exception:
            if self.group and is_first_process() and not self.folder.config.exists():
                with suppress(Exception):  # its settings may be the very thing that is wrong
                    loggers: Loggers = Spec.from_config("logger", self.config["logger"]).build(
                        "logger", Loggers
                    )
                    try:
                        loggers.open(self.folder, self.config, self.group, simulated=False)
                    finally:
                        loggers.finish(1)
            raise

    def _train(self) -> dict[str, Any]:
        setup, model = self.setup, self.setup.model
        facts: dict[str, Any] = {"loss": None, "parameters": 0}
        if setup.stored:
            facts["checkpoint"] = {
                "path": str(self.config["checkpoint"]),
                "step": setup.stored.step,
                "trained_on": setup.stored.data,
            }
        if not setup.trains:
            for path in (self.folder.best, self.folder.last) if setup.leads else ():
                save_model(model, setup.card, path, setup.stored.step if setup.stored else 0)
        if isinstance(model, Sharpener):
            facts["parameters"] = sum(parameter.numel() for parameter in model.parameters())
            for stage in (self.supervised, self.gan):
                facts |= stage(model) if stage else {}
        return facts
