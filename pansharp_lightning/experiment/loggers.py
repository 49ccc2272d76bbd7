"""What a run tells the outside besides its folder: nothing, or everything to Weights & Biases."""

import csv
import logging
import os
import re
import shlex
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from typing import TYPE_CHECKING, Any, Literal

from pansharp_lightning.errors import UserError, require_flag
from pansharp_lightning.experiment.folder import RunFolder

if TYPE_CHECKING:  # slow to import
    import wandb

log = logging.getLogger(__name__)

STEP = "trainer/global_step"
COLUMNS = ("model", "loss", "sensor", "dataset", "seed")

_WAITS = {
    "init_timeout": 30,
    "finish_timeout": 600,
}  # seconds, unless WANDB_INIT_TIMEOUT and the like are set
_KILLED = {130: 255}  # W&B's own exit code for Ctrl-C


class Loggers:
    """`logger=csv`. Only the first process calls these."""

    def open(self, folder: RunFolder, config: Mapping[str, Any], group: str | None, simulated: bool) -> None:
        """Begin the run, or continue the folder's."""

    def log(self, values: Mapping[str, float], step: int, row: int) -> None:
        """One row of metrics.csv, and its number there."""

    def publish(self, folder: RunFolder, metrics: Mapping[str, Any]) -> None:
        """The results: the content of metrics.json, and the folder's files."""

    def finish(self, status: int) -> None:
        """End the run with the exit status of its job."""


class WandbLoggers(Loggers):
    """`logger=wandb`. With no key, or no answer from the server, the run is stored offline."""

    def __init__(self, project: str = "pansharp", entity: str | None = None, offline: bool = False) -> None:
        self.project, self.entity = require_project("logger.project", project), entity and str(entity)
        self.offline = require_flag("logger.offline", offline)
        self._run: wandb.Run | None = None
        self._next_row, self._failed = 0, False

    def open(self, folder: RunFolder, config: Mapping[str, Any], group: str | None, simulated: bool) -> None:
        os.environ.setdefault("WANDB_ERROR_REPORTING", "false")  # else even an offline run may call home
        import wandb

        known = folder.read_record().get("wandb") or _found_in(folder)
        place = {"project": self.project, "entity": self.entity, **known}
        if os.environ.get("WANDB_SWEEP_ID"):  # an agent, which names the run and its project itself
            place = {}
        elif group and not known:  # the jobs must not share a WANDB_RUN_ID
            place["id"] = os.urandom(4).hex()
        plain = {
            key: config[key].get("name") if isinstance(config[key], Mapping) else config[key]
            for key in COLUMNS
        }
        waits: dict[str, Any] = {k: v for k, v in _WAITS.items() if f"WANDB_{k.upper()}" not in os.environ}

        def start(mode: Literal["offline"] | None) -> "wandb.Run":
            return wandb.init(
                **place,
                dir=folder.path,
                name=f"{group}/{folder.path.name}" if group else folder.path.name,
                group=group,
                # An agent's keys are overrides, such as model and optimizer.lr: they agree with these.
                config={**plain, "settings": dict(config)},
                tags=["simulated"] if simulated else None,
                mode=mode,
                resume="allow" if known else None,
                reinit="create_new",
                settings=wandb.Settings(quiet=True, **waits),
            )

        try:
            online = not self.offline and wandb.setup().settings.mode in ("online", "run", "shared")
            disabled = wandb.setup().settings.mode == "disabled"
            run = start(None if disabled or (online and has_key()) else "offline")
        except (wandb.Error, TimeoutError) as error:
            log.warning("W&B did not take the run: %s", " ".join(str(error).split()))
            run = start("offline")
        self._run, self._next_row = run, run.starting_step or 0
        if run.offline:
            log.info("W&B is offline. To upload the run: wandb login; %s", _sync(folder))
        if not run.disabled:
            where = {"id": run.id, "project": run.project, "entity": run.entity or None}
            folder.update_record(wandb=where)
        run.config.update({"settings": dict(config)}, allow_val_change=True)  # a resumed run has its old ones
        run.define_metric(STEP)
        run.define_metric("*", step_metric=STEP)

    def log(self, values: Mapping[str, float], step: int, row: int) -> None:
        if self._run and row >= self._next_row:  # the server has the earlier ones from before a kill
            with self._dispensable():
                self._run.log({**values, STEP: step}, step=row, commit=True)
            self._next_row = row + 1

    def publish(self, folder: RunFolder, metrics: Mapping[str, Any]) -> None:
        import wandb

        if run := self._run:
            summary, (columns, rows) = _summary(metrics), _image_table(folder)
            with self._dispensable():
                run.config.update({"test_fingerprint": metrics["test_fingerprint"]}, allow_val_change=True)
                run.summary.update(summary)
                media: dict[str, Any] = {
                    "preview": wandb.Image(str(folder.preview)),
                    "images": wandb.Table(columns=list(columns), data=rows),
                }
                for crop in sorted(folder.crops.glob("*-0-*.png")):
                    resolution, _, what = crop.stem.split("-")
                    media.setdefault(f"crops/{resolution}", []).append(wandb.Image(str(crop), caption=what))
                run.log(media, step=self._next_row, commit=True)
                facts = {key: metrics[key] for key in COLUMNS}
                artifact = wandb.Artifact(f"model-{run.id}", type="model", metadata=facts)
                artifact.add_file(str(folder.best))
                run.log_artifact(artifact, aliases=["best"])

    def finish(self, status: int) -> None:
        run, self._run = self._run, None
        if run is not None:
            with self._dispensable():
                run.finish(exit_code=_KILLED.get(status, status))

    @contextmanager
    def _dispensable(self) -> Iterator[None]:
        """Training outlives W&B's own process, which can crash, or be signalled along with the job."""
        try:
            yield
        except Exception as error:
            if not self._failed:
                log.warning("W&B has failed, and may lack results that the run folder holds: %r", error)
            self._failed = True


def require_project(key: str, project: object) -> str:
    if not isinstance(project, str | int) or not re.fullmatch(r"[^/\\#?%:]{1,128}", str(project)):
        raise UserError(f"{key} is {project!r}, but must be a name of up to 128 characters with no /\\#?%:.")
    return str(project)


def has_key() -> bool:
    """Whether W&B finds credentials in any of its places. It never asks for them."""
    import wandb

    return bool(wandb.run) or wandb.login(prompt=False, verify=False)


def _found_in(folder: RunFolder) -> dict[str, str]:
    """The run of a folder that has no record of it."""
    files = sorted(folder.path.glob("wandb/*run-*/run-*.wandb"))
    return {"id": files[-1].stem.removeprefix("run-")} if files else {}


def _sync(folder: RunFolder) -> str:
    return f"wandb sync {shlex.quote(str(folder.path / 'wandb'))}/offline-run-*"


def _image_table(folder: RunFolder) -> tuple[list[str], list[list[Any]]]:
    """images.csv with a column for each index."""
    with folder.images.open(newline="", encoding="utf-8") as file:
        scores = list(csv.DictReader(file))
    indexes = list(dict.fromkeys(score["index"] for score in scores))
    keys, images = ["method", "sensor", "section", "image"], dict[tuple[str, ...], dict[str, float]]()
    for score in scores:
        images.setdefault(tuple(score[key] for key in keys), {})[score["index"]] = float(score["value"])
    return [*keys, *indexes], [[*image, *map(values.get, indexes)] for image, values in images.items()]


def _summary(metrics: Mapping[str, Any]) -> dict[str, float]:
    """One number a run, for tables and bar charts. `best/` is of validation, for a sweep to optimise."""
    best = dict(metrics.get("training", {}).get("validation", {}))
    if gan := metrics.get("gan"):
        (chosen,) = (row for row in gan["interpolation"] if row["alpha"] == gan["alpha"])
        best = dict(chosen)
    summary = {f"best/{name}": value for name, value in best.items()}
    for prefix, scores in {
        "test": metrics,
        **{f"baseline/{n}": s for n, s in metrics["baselines"].items()},
    }.items():
        summary |= {
            f"{prefix}/{part}/{i}": mean for part in scores["images"] for i, mean in scores[part].items()
        }
    return summary | {key: metrics[key] for key in ("parameters", "seconds_per_megapixel")}
