"""metrics.csv, which a resumed run continues."""

import csv
import io
from collections.abc import Callable, Iterable, Mapping
from pathlib import Path
from typing import Any

from lightning.pytorch.loggers import Logger

from pansharp_lightning.errors import UserError
from pansharp_lightning.files import read_text, written_whole

Row = dict[str, Any]


class CsvLog(Logger):
    """Rows reach the disk at once. It writes nothing unless opened: the first process does that."""

    def __init__(self, path: Path, simulated: bool) -> None:
        super().__init__()
        self.path = path
        self.echo: Callable[[Mapping[str, float], int, int], None] | None = None
        """Called with each row's values, step and number."""
        self._label = {"simulated": 1.0} if simulated else {}
        self._columns: list[str] = []
        self._count: int | None = None

    @property
    def name(self) -> str:
        return ""

    @property
    def version(self) -> str:
        return ""

    def open(self, stage: int = 0, step: int = 0) -> None:
        """Keep the rows before this step of this stage. The later ones are about to be logged again."""
        kept = [row for row in self._rows() if (_stage(row), int(row["step"])) < (stage, step)]
        self._count = len(kept)
        self._rewrite(kept)

    def value(self, column: str, step: int) -> float | None:
        rows = (row for row in self._rows() if column in row and int(row["step"]) == step)
        return next((float(row[column]) for row in rows), None)

    def log_metrics(self, metrics: Mapping[str, Any], step: int | None = None) -> None:
        if self._count is None:
            return
        values = {name: float(value) for name, value in metrics.items() if name != "epoch"}  # a run is one
        row = {**values, **self._label, "step": step or 0}
        if row.keys() <= set(self._columns):
            with self.path.open("a", newline="", encoding="utf-8") as file:
                csv.DictWriter(file, self._columns).writerow(row)
        else:
            self._rewrite([*self._rows(), row])
        if self.echo:
            self.echo(values, step or 0, self._count)
        self._count += 1

    def log_hyperparams(self, *_: Any, **__: Any) -> None:
        """config.yaml holds them."""

    def _rows(self) -> list[Row]:
        text = read_text(self.path) if self.path.exists() else ""
        whole_lines = text[: text.rfind("\n") + 1]  # a kill may have cut the last one short
        rows = [{k: v for k, v in row.items() if k and v} for row in csv.DictReader(io.StringIO(whole_lines))]
        if not all(row.get("step", "").isdigit() for row in rows):
            raise UserError(f"{self.path} is not a log as a run writes it. Restore it, or move it away.")
        return rows

    def _rewrite(self, rows: Iterable[Row]) -> None:
        rows = list(rows)
        self._columns = sorted({"step"}.union(*rows))
        with written_whole(self.path) as partial, partial.open("w", newline="", encoding="utf-8") as file:
            writer = csv.DictWriter(file, self._columns)
            writer.writeheader()
            writer.writerows(rows)


def _stage(row: Row) -> int:
    """0 for the supervised stage, 1 for the GAN's, whose steps begin at zero again, and 2 for the test."""
    if any(column.startswith("test/") for column in row):
        return 2
    return int(any(column.startswith("gan/") or column == "val/hqnr" for column in row))
