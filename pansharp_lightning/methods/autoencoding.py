"""Training IDM-DAE, which needs no reference: its autoencoder learns the PAN from the intensities."""

from typing import cast

from torch import Tensor

from pansharp_lightning.data.samples import Example, Images, Patch
from pansharp_lightning.imaging.fusion import filled_tile
from pansharp_lightning.losses.base import LossInputs
from pansharp_lightning.methods.supervised import Supervised
from pansharp_lightning.networks import IDMDAE


class Autoencoding(Supervised):
    """The loss compares the restored intensities with the matched PAN, at whatever resolution it is given.

    The other validation scores are of the sharpened bands, as for any network.
    """

    def _restored(self, ms: Tensor, guide: Tensor) -> tuple[Tensor, Tensor]:
        return cast(IDMDAE, self.sharpener.network).restored(*self.sharpener.normalised(ms, guide))

    def training_inputs(self, batch: Patch) -> LossInputs:
        restored, pan = self._restored(batch.ms, batch.guide)
        return LossInputs(restored, pan, pan)

    def validation_inputs(self, example: Example, fused: Tensor, core: Images) -> LossInputs:
        optics = self.sharpener.optics
        ms, guide, _ = filled_tile(optics.ratio, *example.images[:3])
        pixels = example.core.scaled(optics.ratio).pixels
        restored, pan = (image[pixels] for image in self._restored(ms[None], guide[None]))
        return LossInputs(restored, pan, pan, core.mask)
