"""Keeping the best and the last checkpoint, and making each step's random numbers its own."""

import math
import random
import time
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

import numpy as np
import torch
from lightning import Callback, LightningModule, Trainer
from lightning.pytorch.plugins.io import TorchCheckpointIO

from pansharp_lightning.errors import unknown
from pansharp_lightning.experiment.stopping import Stop
from pansharp_lightning.files import written_whole
from pansharp_lightning.methods.checkpoint import CARD
from pansharp_lightning.metrics.indexes import HIGHER_IS_BETTER


class WholeCheckpointIO(TorchCheckpointIO):
    """Renames each checkpoint into place, so that a kill during a save leaves the previous one whole."""

    def save_checkpoint(self, checkpoint: dict[str, Any], path: Any, storage_options: Any = None) -> None:
        with written_whole(Path(path)) as partial:
            super().save_checkpoint(checkpoint, partial, storage_options)


class Checkpoints(Callback):
    """Saves the best weights, and the whole state: at the start, after each validation, and on a signal.

    The state is saved between two steps, when the logs and a plateau schedule have had the scores.
    """

    def __init__(
        self,
        best: Path,
        last: Path,
        card: Mapping[str, Any],
        stop: Stop,
        key: str,
        monitor: str,
        names: Sequence[str],
    ) -> None:
        """`monitor`, the value of the setting `key`, is one of the `names` that are logged under val/."""
        if monitor not in names:
            raise unknown(key, monitor, names)
        self.best_path, self.last_path, self.card, self.stop = best, last, card, stop
        self.monitor, self.names = monitor, names
        self.best = math.inf
        self.best_scores: dict[str, float] = {}
        self.last_step = 0
        self.due = True
        """Whether last.ckpt is to be written before the next step."""
        self.started = time.monotonic()
        """Moved back by the time that was spent before a resume."""

    @property
    def seconds(self) -> float:
        return time.monotonic() - self.started

    def on_train_batch_start(self, trainer: Trainer, module: LightningModule, _: Any, batch_idx: int) -> None:
        if batch_idx % trainer.accumulate_grad_batches:
            return
        stopping = self.stop.wanted(trainer)
        if self.due or stopping:
            self._save_last(trainer, module)
        if stopping:
            self.stop.end()

    def on_train_batch_end(self, trainer: Trainer, *_: Any) -> None:
        if trainer.global_step >= trainer.max_steps:
            trainer.should_stop = True  # makes Lightning validate, wherever the interval stands

    def on_validation_end(self, trainer: Trainer, pl_module: LightningModule) -> None:
        scores = {name: float(trainer.callback_metrics[f"val/{name}"]) for name in self.names}
        score = -scores[self.monitor] if self.monitor in HIGHER_IS_BETTER else scores[self.monitor]
        if score < self.best:
            self.best, self.best_scores = score, scores
            trainer.save_checkpoint(self.best_path, weights_only=False)  # False: with the optimiser's state
        self.due = True

    def on_train_end(self, trainer: Trainer, pl_module: LightningModule) -> None:
        self._save_last(trainer, pl_module)

    def _save_last(self, trainer: Trainer, module: LightningModule) -> None:
        """Unless the latest step has ruined the weights, which are the same in every process."""
        if all(bool(weights.isfinite().all()) for weights in module.parameters()):
            trainer.save_checkpoint(self.last_path, weights_only=False)
            self.last_step = trainer.global_step
        self.due = False

    def on_save_checkpoint(
        self, trainer: Trainer, pl_module: LightningModule, checkpoint: dict[str, Any]
    ) -> None:
        checkpoint[CARD] = dict(self.card)

    def state_dict(self) -> dict[str, Any]:
        return {"best": self.best, "best_scores": self.best_scores, "seconds": self.seconds}

    def load_state_dict(self, state_dict: dict[str, Any]) -> None:
        self.best, self.best_scores = state_dict.get("best", math.inf), state_dict.get("best_scores", {})


class SeededSteps(Callback):
    """Seeds the global generators before each batch, so that a resumed run needs none of their state."""

    def __init__(self, seed: int, stage: int) -> None:
        self.seed, self.stage = seed, stage

    def on_train_batch_start(self, trainer: Trainer, pl_module: LightningModule, *_: Any) -> None:
        place = [self.seed, self.stage, trainer.global_rank, trainer.fit_loop.total_batch_idx]
        seed = int(np.random.SeedSequence(place).generate_state(1)[0])
        random.seed(seed)
        np.random.seed(seed)
        torch.default_generator.manual_seed(seed)
        if pl_module.device.type == "cuda":
            torch.cuda.manual_seed(seed)
