"""Lightning's Trainer from the `trainer` config."""

import inspect
import logging
import sys
import warnings
from collections.abc import Mapping, Sequence
from typing import Any

import torch
from lightning import Callback, LightningModule, Trainer
from lightning.fabric.utilities.exceptions import MisconfigurationException
from lightning.pytorch.callbacks import LearningRateMonitor, TQDMProgressBar
from lightning.pytorch.loggers import Logger

from pansharp_lightning.errors import UserError, require_count, require_flag, unknown
from pansharp_lightning.experiment.callbacks import WholeCheckpointIO

# A run is one pass of max_steps batches, which the DataModule shares out and the Sharpener autocasts.
_FIXED: dict[str, Any] = {
    "max_epochs": 1,
    "check_val_every_n_epoch": None,
    "num_sanity_val_steps": 0,
    "use_distributed_sampler": False,
    "enable_checkpointing": False,
    "enable_model_summary": False,
    "precision": "32-true",
}
_NOT_OPTIONS = (
    "callbacks",
    "logger",
    "plugins",
    "min_epochs",
    "fast_dev_run",
    "limit_val_batches",
    "limit_test_batches",
    *_FIXED,
)
_NOISE = (
    ".*does not have many workers.*",
    ".*smaller than the logging interval.*",
    ".*LeafSpec.*",
)


def make_trainer(
    config: Mapping[str, Any], callbacks: Sequence[Callback], loggers: Sequence[Logger]
) -> Trainer:
    """`precision` and `compile` are the Sharpener's; the other keys are Lightning's own."""
    options = {key: value for key, value in config.items() if key not in ("precision", "compile")}
    known = [f"trainer.{name}" for name in inspect.signature(Trainer).parameters if name not in _NOT_OPTIONS]
    for key in options:
        if f"trainer.{key}" not in known:
            raise unknown("key", f"trainer.{key}", known)
    for key in ("max_steps", "val_check_interval", "log_every_n_steps", "num_nodes"):
        options[key] = require_count(f"trainer.{key}", options[key])
    if (
        options["accelerator"] == "auto"
    ):  # Lightning's would take Apple's GPU, which has no float64 for scores
        options["accelerator"] = "cuda" if torch.cuda.is_available() else "cpu"

    logging.getLogger("lightning.pytorch").setLevel(logging.WARNING)
    logging.getLogger("lightning.fabric").setLevel(logging.WARNING)
    for message in _NOISE:
        warnings.filterwarnings("ignore", message)
    callbacks = [*callbacks, LearningRateMonitor("step"), _Interruptions()]
    if require_flag("trainer.enable_progress_bar", options["enable_progress_bar"]):
        callbacks.append(_ProgressBar(refresh_rate=1 if sys.stdout.isatty() else 50))
    try:
        trainer = Trainer(
            **options, **_FIXED, callbacks=callbacks, logger=loggers, plugins=[WholeCheckpointIO()]
        )
    except (MisconfigurationException, ValueError, TypeError) as error:
        raise UserError(f"The trainer settings do not work here: {' '.join(str(error).split())}") from error
    # Its handler would start a collective in the middle of another, and save nothing. `Stop` does the job.
    trainer._signal_connector.register_signal_handlers = lambda: None  # type: ignore[method-assign]
    return trainer


class _ProgressBar(TQDMProgressBar):
    """One bar for the whole run."""

    def on_train_epoch_start(self, trainer: Trainer, *args: Any) -> None:
        super().on_train_epoch_start(trainer, *args)
        self.train_progress_bar.set_description("Training")

    def init_validation_tqdm(self) -> Any:
        bar = super().init_validation_tqdm()
        bar.close()
        return bar

    def get_metrics(self, *args: Any) -> Any:
        return {name: value for name, value in super().get_metrics(*args).items() if name != "v_num"}


class _Interruptions(Callback):
    """Lightning would turn Ctrl-C into a silent exit with status 1."""

    def on_exception(self, trainer: Trainer, pl_module: LightningModule, exception: BaseException) -> None:
        if isinstance(exception, KeyboardInterrupt):
            raise exception
