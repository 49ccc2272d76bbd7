"""How a network is to learn from a scene: from the user's request and the model's own recipe."""

from dataclasses import dataclass, replace

from pansharp_lightning.compatibility import SUPERVISED
from pansharp_lightning.files import conf_choices
from pansharp_lightning.methods.building import shipped_config, shipped_method

_FINE_TUNING = 0.3  # of the learning rate that trains a network from scratch
_FULL_PATCH = 12  # MS pixels across a patch at full resolution


@dataclass(frozen=True)
class AdaptationSettings:
    """The keys of `recipe.scene` in a model's config. Training ends after `seconds` or after `steps`."""

    seconds: float | None = None
    steps: int | None = None
    method: str = SUPERVISED
    """The class of the LightningModule, which is that of the model's `method=`."""
    loss: str = "l1"
    lr: float = 1.5e-3
    side: int | None = None
    """MS pixels across a patch. None gives a result of 32 pixels, or 8 MS pixels if that is more."""
    batch: int = 8
    least_pixels: int = 0
    """A scene with fewer MS pixels, once degraded, is not trained on."""
    least_gain: float = 0.0
    """The share by which the held-out loss must fall for the new weights to be kept."""
    register: str = "none"
    """The default of `--register`."""
    inspect: bool = False
    """Whether to estimate the MS's blur first, and to train only if its finest detail can be trusted."""
    stops_early: bool = True
    """Whether to give up unless a quarter of the budget brings half of `least_gain`."""
    refining: "AdaptationSettings | None" = None
    """The settings instead for an `Auto2` under the recipe's loss, which has a quicker loop of its own."""

    @property
    def trains(self) -> bool:
        return bool(self.seconds or self.steps)

    @property
    def first_gain(self) -> float | None:
        return self.least_gain / 2 if self.least_gain and self.stops_early else None


def adaptation_settings(
    model: str, trained: bool, seconds: float | None = None, steps: int | None = None, loss: str | None = None
) -> AdaptationSettings:
    """`trained` tells that the network comes from a checkpoint, which is used as it is unless asked."""
    settings, refining = AdaptationSettings(), None
    if model in conf_choices("model"):
        recipe = shipped_config("model", model).get("recipe", {})
        own = {"lr": recipe.get("lr", settings.lr), **recipe.get("scene", {})}
        keys = own.pop("refining", None)
        settings = AdaptationSettings(method=shipped_method(model), **own)
        if keys and loss in (None, settings.loss):
            refining = _as_asked(replace(settings, **keys), trained, seconds, steps)
    if loss in conf_choices("loss"):
        settings = replace(settings, loss=str(loss))
        if (method := shipped_method(settings.loss, "loss")) != SUPERVISED:
            # Its spatial term would draw misaligned bands two ways at once.
            settings = replace(settings, method=method, side=_FULL_PATCH, register="ms")
    return replace(_as_asked(settings, trained, seconds, steps), refining=refining)


def _as_asked(
    settings: AdaptationSettings, trained: bool, seconds: float | None, steps: int | None
) -> AdaptationSettings:
    if trained:
        settings = replace(settings, lr=_FINE_TUNING * settings.lr, register="none", inspect=False)
    if trained or seconds is not None or steps is not None:
        settings = replace(settings, seconds=seconds, steps=steps, stops_early=False)
    return settings
