"""What all the DataModules share: their settings and their DataLoaders."""

import copy
import logging
from abc import ABC, abstractmethod
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any, ClassVar, NamedTuple, TypeVar

import torch
from lightning import LightningDataModule
from torch import Tensor
from torch.utils.data import DataLoader, Dataset

from pansharp_lightning.data.samples import Example, Examples, Patch, Patches, PatchSource
from pansharp_lightning.errors import UserError, require_count
from pansharp_lightning.imaging.optics import Optics, make_optics
from pansharp_lightning.sensor import Sensor, SensorLike, named_sensor

log = logging.getLogger(__name__)

T = TypeVar("T")

_REGISTERED = 1 / 8  # of an MS pixel
_USUAL_PATCH = 32

SENSOR_ADVICE = "Choose the sensor (pansharp list) or pass sensor=generic."


class Statistics(NamedTuple):
    """Of the valid training pixels, for each band."""

    ms_mean: Tensor
    ms_std: Tensor
    guide_mean: Tensor
    guide_std: Tensor


class Prepared(NamedTuple):
    """A dataset that is ready to be read."""

    patches: PatchSource | None
    """None for a dataset with test images alone, as are `val` and `statistics`."""
    val: Examples | None
    test: Examples
    statistics: Statistics | None
    full_scale: float
    """In the data's own units."""
    fingerprint: str


@dataclass(kw_only=True, eq=False)
class SharpeningData(LightningDataModule, ABC):
    """Training patches at reduced resolution, validation images likewise, and test images at both.

    The fields are the keys of conf/dataset/, where they are described.
    """

    sensor: SensorLike
    convention: str | None = None
    seed: int = 0
    patch_size: int = _USUAL_PATCH
    batch_size: int = 8
    augment: bool | str = "auto"
    num_workers: int = 0
    max_val_images: int | None = 32
    max_test_images: int | None = None

    simulated: ClassVar[bool] = False
    own_convention: ClassVar[str] = "area"

    def __post_init__(self) -> None:
        super().__init__()
        self._full_patches: Patches | None = None
        self._checked = False
        self.convention = self.convention or self.own_convention
        self.seed = require_count("seed", self.seed, least=0)
        self.patch_size = require_count("dataset.patch_size", self.patch_size, least=4)
        self.batch_size = require_count("dataset.batch_size", self.batch_size)
        self.num_workers = require_count("dataset.num_workers", self.num_workers, least=0)
        if self.augment != "auto" and not isinstance(self.augment, bool):
            raise UserError(f"dataset.augment is {self.augment!r}, but must be auto, true or false.")
        for key in ("max_val_images", "max_test_images"):
            if getattr(self, key) is not None:
                setattr(self, key, require_count(f"dataset.{key}", getattr(self, key)))

    @abstractmethod
    def _find_sensor(self) -> Sensor:
        """The sensor, completed from the files where it is generic. It must be quick."""

    @abstractmethod
    def _prepare(self) -> Prepared: ...

    @abstractmethod
    def describe(self) -> str:
        """A few words on where the data comes from."""

    @cached_property
    def named_sensor(self) -> Sensor | None:
        return named_sensor(self.sensor)

    @cached_property
    def optics(self) -> Optics:
        optics = make_optics(self._find_sensor(), str(self.convention))
        fitting = -(-self.patch_size // optics.ratio) * optics.ratio
        if self.patch_size == _USUAL_PATCH != fitting:
            log.info("Patches are %d pixels across, a multiple of the ratio (dataset.patch_size).", fitting)
            self.patch_size = fitting
        if self.patch_size != fitting:
            raise UserError(
                f"dataset.patch_size is {self.patch_size}, but must be a multiple of the ratio, "
                f"{optics.ratio}. Try {fitting}."
            )
        return optics

    @cached_property
    def prepared(self) -> Prepared:
        return self._prepare()

    def prepare_data(self) -> None:
        _ = self.prepared

    def _estimate_shifts(self) -> Tensor:
        return torch.zeros(len(self.optics.sensor.bands), 2)

    @cached_property
    def shifts(self) -> Tensor | None:
        """How far each band of the training scenes lies off the PAN, in its pixels. None if hardly at all."""
        shifts = self._estimate_shifts()
        return shifts if shifts.norm(dim=1).mean() > _REGISTERED * self.optics.ratio else None

    @cached_property
    def _augments(self) -> bool:
        if self.augment == "auto" and self.shifts is not None:
            log.info(
                "The MS bands lie %.1f PAN pixels off the PAN. Flips would hide from the network which way, "
                "so patches are not flipped or turned (dataset.augment=true does it all the same).",
                self.shifts.norm(dim=1).mean(),
            )
            return False
        return bool(self.augment)

    @abstractmethod
    def _check_trainable(self) -> None:
        """Refuse data that has no patches. Only a network needs any."""

    def patches(self) -> Patches:
        if not self._checked:
            self._check_trainable()
            self._checked = True
        assert self.prepared.patches is not None
        size = self.patch_size // self.optics.ratio
        return Patches(self.prepared.patches, self.optics, size, self.seed, self._augments)

    def training_set(self) -> Dataset[Patch]:
        return self.patches()

    def largest_full_patch(self) -> int:
        return self.patch_size

    def at_full_resolution(self, patch_size: int, batch_size: int, images: int) -> "SharpeningData":
        """This data for training with no reference: patches of so many MS pixels, so many images."""
        patches, val = self.patches(), self.prepared.val
        assert val is not None
        if patch_size > self.largest_full_patch():
            raise UserError(
                f"gan.patch_size is {patch_size}, but the data allows {self.largest_full_patch()} "
                "MS pixels at most. Lower it; with whole scenes, a larger dataset.patch_size allows more."
            )
        patches.size, patches.full = patch_size, True
        patches.augment &= self.shifts is None  # the reconstructor allows for shifts of one direction
        view = copy.copy(self)
        view.batch_size, view._full_patches = batch_size, patches
        places = [val.source.at_full_resolution(place) for place in _spread(val.places, images)]
        view.prepared = self.prepared._replace(val=Examples(val.source, places))
        return view

    def train_dataloader(self) -> DataLoader[Patch]:
        """One pass that lasts for the trainer's remaining steps, each process taking every nth patch."""
        rank, processes = self._rank()
        first, last = (self.trainer.global_step, self.trainer.max_steps) if self.trainer else (0, -1)
        per_step = self.batch_size * processes * (self.trainer.accumulate_grad_batches if self.trainer else 1)
        indices = range(first * per_step + rank, (last if last >= 0 else 1000) * per_step, processes)
        return self._loader(self._full_patches or self.training_set(), indices, self.batch_size)

    def val_dataloader(self) -> DataLoader[Example]:
        if self.prepared.val is None:
            raise UserError(f"There is no validation data in {self.describe()}.")
        return self._shared_out(self.prepared.val)

    def test_dataloader(self) -> DataLoader[Example]:
        return self._shared_out(self.prepared.test)

    def _shared_out(self, examples: Examples) -> DataLoader[Example]:
        rank, processes = self._rank()
        return self._loader(
            examples, range(rank, -(-len(examples) // processes) * processes, processes), None
        )

    def _rank(self) -> tuple[int, int]:
        return (self.trainer.global_rank, self.trainer.world_size) if self.trainer else (0, 1)

    def _loader(self, dataset: Dataset[Any], indices: range, batch_size: int | None) -> DataLoader[Any]:
        return DataLoader(
            dataset,
            batch_size,
            sampler=indices,
            num_workers=self.num_workers,
            persistent_workers=self.num_workers > 0,
            pin_memory=self.trainer is not None and self.trainer.strategy.root_device.type == "cuda",
            generator=torch.Generator(),  # so that making a loader leaves the global random state alone
        )

    def _at_most(self, split: str, items: Sequence[T]) -> list[T]:
        """An even spread of a split's images, as many as the settings allow."""
        limit = self.max_test_images if split == "test" else self.max_val_images
        if limit is None or len(items) <= limit:
            return list(items)
        log.info("Scoring %d of the %d %s images (dataset.max_%s_images).", limit, len(items), split, split)
        return _spread(items, limit)


def _spread(items: Sequence[T], most: int) -> list[T]:
    count = min(most, len(items))
    return [items[(2 * number + 1) * len(items) // (2 * count)] for number in range(count)]
