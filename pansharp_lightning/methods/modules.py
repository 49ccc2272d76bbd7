"""Which LightningModule trains a network at reduced resolution."""

from pansharp_lightning.losses import Loss
from pansharp_lightning.methods.autoencoding import Autoencoding
from pansharp_lightning.methods.optimisation import Optimizer, Schedule
from pansharp_lightning.methods.supervised import Supervised
from pansharp_lightning.networks import IDMDAE, Sharpener


def training_module(model: Sharpener, loss: Loss, optimizer: Optimizer, schedule: Schedule) -> Supervised:
    module = Autoencoding if learns_without_reference(model) else Supervised
    return module(model, loss, optimizer, schedule)


def learns_without_reference(model: Sharpener) -> bool:
    return isinstance(model.network, IDMDAE)
