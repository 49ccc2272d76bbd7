"""The run folder. docs/formats.md describes what it holds."""

import csv
import json
from collections.abc import Iterable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from pathlib import Path
from typing import TYPE_CHECKING, Any

import yaml
from filelock import FileLock, Timeout

from pansharp_lightning.errors import UserError
from pansharp_lightning.files import make_folder, read_text, written_whole

if TYPE_CHECKING:  # it imports Lightning, which reading a folder does not need
    from pansharp_lightning.methods.evaluation import Scores

FORMAT_VERSION = 1
IMAGE_COLUMNS = ("method", "sensor", "section", "image", "index", "value")

_ADVICE = "Choose another folder with hydra.run.dir=, or hydra.sweep.dir= for a multirun."


class RunFolder:
    def __init__(self, path: Path) -> None:
        self.path = path
        self.config = path / "config.yaml"
        self.record = path / "run.json"
        self.best = path / "checkpoints" / "best.ckpt"
        self.last = path / "checkpoints" / "last.ckpt"
        self.supervised = path / "checkpoints" / "supervised.ckpt"
        self.gan = path / "checkpoints" / "gan.ckpt"
        self.log = path / "metrics.csv"
        self.metrics = path / "metrics.json"
        self.images = path / "images.csv"
        self.preview = path / "preview.png"
        self.crops = path / "crops"

    def require_unused(self) -> None:
        for file in (self.metrics, self.best, self.last, self.supervised, self.gan, self.config):
            if file.exists():
                unfinished = self.config.exists() and not self.metrics.exists()
                raise UserError(
                    f"{self.path} already holds {file.name}, which a run would replace. {_ADVICE}"
                    + f" To continue that run: resume={self.path}" * unfinished
                )

    @contextmanager
    def held(self) -> Iterator[None]:
        """Keep other runs out. The system frees the lock of a process that is killed."""
        make_folder(self.path, _ADVICE)
        lock = FileLock(self.path / ".lock")
        try:
            lock.acquire(timeout=0)
        except Timeout as error:
            raise UserError(
                f"Another process is writing the run in {self.path}. Wait for it to end, or stop it."
            ) from error
        try:
            yield
        finally:
            lock.release()

    def start(self, config: Mapping[str, Any], simulated: bool) -> None:
        """Begin, or take up again, a run in a folder that is `held`."""
        make_folder(self.best.parent, _ADVICE)
        for folder in (self.path, self.best.parent, self.crops):
            for leftover in folder.glob(".*.partial"):  # of a process that was killed
                leftover.unlink()
        self.metrics.unlink(missing_ok=True)
        header = f"# Run folder format {FORMAT_VERSION}.{' The data is simulated.' * simulated}\n"
        _write(self.config, header + yaml.safe_dump(dict(config), sort_keys=False, allow_unicode=True))

    def read_config(self) -> dict[str, Any]:
        if not self.config.is_file():
            raise UserError(f"{self.path} holds no config.yaml. Give resume= the folder of one run.")
        try:
            config = yaml.safe_load(read_text(self.config))
        except yaml.YAMLError:
            config = None
        trainer = config.get("trainer") if isinstance(config, dict) else None
        if not isinstance(trainer, dict) or not isinstance(trainer.get("max_steps"), int | float):
            raise UserError(f"{self.config} is not the config of a run. Give resume= the folder of one run.")
        return dict(config)

    def read_record(self) -> dict[str, Any]:
        """The content of run.json, which older folders lack."""
        return _read_json(self.record) if self.record.exists() else {}

    def update_record(self, **facts: Any) -> None:
        record = {"format_version": FORMAT_VERSION, **self.read_record(), **facts}
        _write(self.record, json.dumps(record, indent=2) + "\n")

    def last_written(self) -> int | None:
        """The time of last.ckpt, if there is one."""
        return self.last.stat().st_mtime_ns if self.last.exists() else None

    def gan_has_begun(self) -> bool:
        if not self.last.exists():
            return False
        from pansharp_lightning.experiment.snapshot import Snapshot  # slow

        return Snapshot.read(self.last).stage == "gan"

    def read_metrics(self) -> dict[str, Any]:
        return _read_json(self.metrics)

    def write_metrics(self, content: Mapping[str, Any]) -> dict[str, Any]:
        metrics = {"format_version": FORMAT_VERSION, **content}
        _write(self.metrics, json.dumps(metrics, indent=2, allow_nan=False) + "\n")
        return metrics

    def write_images(self, rows: Iterable[Sequence[Any]]) -> None:
        with written_whole(self.images) as partial, partial.open("w", newline="", encoding="utf-8") as file:
            csv.writer(file).writerows([IMAGE_COLUMNS, *rows])


def section(scores: "Scores") -> dict[str, Any]:
    """One method's scores as metrics.json holds them."""

    def column(field: str) -> dict[str, Any]:
        return {
            part: {name: getattr(score, field) for name, score in indexes.items()}
            for part, indexes in {"reduced": {}, "full": {}, **scores}.items()
        }

    counts = {part: max(indexes.values(), default=0) for part, indexes in column("count").items()}
    return {**column("mean"), "stderr": column("stderr"), "images": counts}


def _read_json(path: Path) -> dict[str, Any]:
    try:
        content = json.loads(read_text(path))
    except json.JSONDecodeError:
        content = None
    if not isinstance(content, dict):
        raise UserError(f"{path} is damaged. Delete it, and resume the run to have it written again.")
    if content.get("format_version", FORMAT_VERSION) > FORMAT_VERSION:
        raise UserError(f"{path} was written by a later release. Upgrade pansharp-lightning.")
    return content


def _write(path: Path, text: str) -> None:
    with written_whole(path) as partial:
        partial.write_text(text, encoding="utf-8")
