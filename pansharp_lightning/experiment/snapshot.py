"""The state of training that a checkpoint holds."""

from pathlib import Path
from typing import Any, NamedTuple

import torch

from pansharp_lightning.errors import UserError
from pansharp_lightning.methods.checkpoint import CARD

STAGES = ("supervised", "gan")


class Snapshot(NamedTuple):
    stored: dict[str, Any]

    @classmethod
    def read(cls, path: Path) -> "Snapshot":
        advice = "Restore it, or begin a new run with start_from= one of the other checkpoints."
        try:
            stored = torch.load(path, map_location="cpu", weights_only=True)
            _ = stored[CARD], stored["state_dict"], stored["global_step"]
        except Exception as error:  # the unpickler fails in many ways on a damaged file
            raise UserError(f"{path} is missing or damaged, so the run cannot go on. {advice}") from error
        return cls(stored)

    @property
    def stage(self) -> str:
        return (
            "gan" if any(k.startswith("discriminator.") for k in self.stored["state_dict"]) else "supervised"
        )

    @property
    def step(self) -> int:
        return int(self.stored["global_step"])

    @property
    def data_fingerprint(self) -> str:
        return str(self.stored[CARD]["data"]["fingerprint"])

    @property
    def kept(self) -> dict[str, Any]:
        """The state of the `Checkpoints` callback."""
        return dict(self.stored.get("callbacks", {}).get("Checkpoints", {}))
