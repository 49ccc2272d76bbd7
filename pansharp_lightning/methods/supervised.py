"""Training at reduced resolution, where the observed MS is the reference (the Wald protocol)."""

from lightning import LightningModule
from lightning.pytorch.utilities.types import LRSchedulerConfigType, OptimizerLRScheduler
from torch import Tensor
from torch.optim.lr_scheduler import ReduceLROnPlateau
from torchmetrics import MeanMetric

from pansharp_lightning.data.samples import Example, Images, Patch
from pansharp_lightning.imaging.windows import Window
from pansharp_lightning.losses.base import Loss, LossInputs, total
from pansharp_lightning.methods.evaluation import require_finite, sharpen_example
from pansharp_lightning.methods.optimisation import Optimizer, Schedule
from pansharp_lightning.metrics import ReducedScores
from pansharp_lightning.networks import Sharpener

VALIDATION_INDEXES = ("sam", "ergas", "scc", "psnr")


class Supervised(LightningModule):
    """Fits a `Sharpener` with one loss and one optimiser. It logs train/loss, its terms, and val/ scores."""

    def __init__(self, sharpener: Sharpener, loss: Loss, optimizer: Optimizer, schedule: Schedule) -> None:
        super().__init__()
        self.sharpener, self.loss = sharpener, loss
        self._make_optimizer, self._make_schedule = optimizer, schedule
        self.scoring = True
        """Whether validation takes the indexes, beside the loss."""
        self.val_loss = MeanMetric()
        self.val_scores = ReducedScores(sharpener.optics, float(sharpener.full_scale), VALIDATION_INDEXES)

    def training_inputs(self, batch: Patch) -> LossInputs:
        unit, network = self.sharpener.loss_unit, self.sharpener.network
        fused, *coarser = (result / unit for result in self.sharpener.scales(batch.ms, batch.guide))
        border = network.ratio * min(network.border, batch.ms.shape[-1] // 8)
        inner = Window(0, 0, *fused.shape[-2:]).grown(-border).pixels
        return LossInputs(
            fused[inner], batch.reference[inner] / unit, batch.guide[inner] / unit, None, coarser
        )

    def validation_inputs(self, example: Example, fused: Tensor, core: Images) -> LossInputs:
        assert core.reference is not None
        unit = self.sharpener.loss_unit
        return LossInputs(fused / unit, core.reference / unit, core.guide / unit, core.mask)

    def training_step(self, batch: Patch) -> Tensor:
        terms = self.loss.terms(self.training_inputs(batch))
        loss = total(terms)
        require_finite(loss, f"loss at step {self.global_step}")
        self.log("train/loss", loss, prog_bar=True)
        if len(terms) > 1:
            self.log_dict({f"train/{name}": term for name, term in terms.items()})
        return loss

    def validation_step(self, example: Example) -> None:
        fused, core = sharpen_example(self.sharpener, example)
        require_finite(fused, f"result on the validation images at step {self.global_step}")
        loss = self.loss(self.validation_inputs(example, fused, core))
        require_finite(loss, f"validation loss at step {self.global_step}")
        if example.counted and self.scoring:
            assert core.reference is not None
            self.val_scores.update(fused, core.reference, core.mask)
        self.val_loss.update(loss, weight=float(example.counted))

    def on_validation_epoch_end(self) -> None:
        scores = self.val_scores.summary() if self.scoring else {}
        means = {name: score.mean for name, score in scores.items()}
        for name, mean in {"loss": float(self.val_loss.compute()), **means}.items():
            self.log(f"val/{name}", mean, prog_bar=name == "ergas", sync_dist=True)
        self.val_scores.reset()
        self.val_loss.reset()

    def configure_optimizers(self) -> OptimizerLRScheduler:
        optimizer = self._make_optimizer(self.parameters())
        schedule = self._make_schedule(optimizer, self.trainer.max_steps)
        config: LRSchedulerConfigType = {"scheduler": schedule, "interval": "step", "name": "lr"}
        if isinstance(schedule, ReduceLROnPlateau):
            config |= {"monitor": "val/loss", "frequency": self.trainer.val_check_interval}  # type: ignore
        return {"optimizer": optimizer, "lr_scheduler": config}
