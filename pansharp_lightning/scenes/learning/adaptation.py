"""Training a network on the scene that it is about to sharpen, as its LightningModule."""

from itertools import islice

from pansharp_lightning.compatibility import upgrade_method
from pansharp_lightning.data.samples import flip_shift
from pansharp_lightning.data.scene_sample import Pieces, SceneSample
from pansharp_lightning.methods.budget import Budget, Outcome
from pansharp_lightning.methods.budgeted_fit import train_within
from pansharp_lightning.methods.building import build_loss, locate, shipped_config
from pansharp_lightning.methods.optimisation import AdamW
from pansharp_lightning.methods.supervised import Supervised
from pansharp_lightning.networks import Sharpener
from pansharp_lightning.rasters.tiling import Tiler
from pansharp_lightning.scenes.learning.sampling import (
    MOST_PASSES,
    SMALLEST_PATCH,
    Convert,
    Sampler,
    held_apart,
)
from pansharp_lightning.scenes.planning.adaptation import AdaptationSettings

_MOST_VALUES = 40_000_000  # in all the windows together: 160 MB
_MOST_WINDOWS = 100


def adapt(network: Sharpener, settings: AdaptationSettings, tiler: Tiler, convert: Convert) -> Outcome | None:
    """Train `network` on windows of the scene, which `convert` takes to its units. None if there are too few.

    The windows are degraded by the Wald protocol, so that their own MS is the reference, unless the network
    needs none. A quarter of them are held apart.
    """
    optics, budget = network.optics, Budget(settings.seconds, settings.steps, settings.first_gain)
    side = settings.side or max(32 // optics.ratio, 8)
    method = locate("method", upgrade_method(settings.method, "", type(network.network)), Supervised)
    sampler = Sampler(optics, tiler, convert, side, optics.ratio if method.needs_reference else 1)
    count = max(2, min(_MOST_WINDOWS, _MOST_VALUES // sampler.values))
    held, rest = held_apart(list(islice(filter(None, map(sampler.piece, sampler.cores)), count)))
    sizes = range(side, SMALLEST_PATCH - 1, -1) if held else ()
    sources = ((size, Pieces(rest, optics.ratio, size + flip_shift(optics))) for size in sizes)
    side, training = next((source for source in sources if source[1].patch_count), (0, None))
    if training is None:
        return None
    data = SceneSample(
        sensor=optics.sensor,
        convention=optics.convention,
        patch_size=side * optics.ratio,
        batch_size=settings.batch,
        augment=True,
        training=training,
        held_out=Pieces(held, optics.ratio, side),
        full_scale=float(network.full_scale),
    )
    if settings.steps is None:
        budget.steps = 1 + MOST_PASSES * sum(piece.core.area for piece in rest) // (settings.batch * side**2)
    module = method(network, build_loss(shipped_config("loss", settings.loss)), AdamW(settings.lr), budget)
    return train_within(budget, module, data, tiler.device, settings.least_gain)
