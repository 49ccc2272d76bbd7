"""Which LightningModule trains a network at reduced resolution."""

from pansharp_lightning.losses import Loss
from pansharp_lightning.methods.optimisation import Optimizer, Schedule
from pansharp_lightning.methods.supervised import Supervised
from pansharp_lightning.networks import Sharpener


def training_module(model: Sharpener, loss: Loss, optimizer: Optimizer, schedule: Schedule) -> Supervised:
    return Supervised(model, loss, optimizer, schedule)
