"""Train the weights that `auto` starts from, on simulated scenes alone: `make weights`.

Each example is one band of a made-up sensor with flaws of its own, so that the network learns to tell from
the pair itself how far the PAN can be trusted.
"""

import argparse
from functools import cache

import numpy as np
import torch
import torch.nn.functional as F
from torch import Tensor
from tqdm import trange

from pansharp_lightning.classical.local_gains import NEAR
from pansharp_lightning.data.simulator import simulate
from pansharp_lightning.imaging import kernels
from pansharp_lightning.imaging.fusion import tiles_of
from pansharp_lightning.imaging.optics import make_optics
from pansharp_lightning.imaging.windows import Window
from pansharp_lightning.methods.optimisation import AdamW, Cosine
from pansharp_lightning.methods.starting_weights import weights_path
from pansharp_lightning.networks import Auto
from pansharp_lightning.networks.precision import uses_bf16
from pansharp_lightning.sensor import load_sensor

STEPS = {2: 16_000, 4: 16_000, 6: 4_000}
LANDSCAPES, LANDSCAPE_SIDE = 40, 768
SIDE, PATCH, BATCH, BANDS = 40, 24, 12, 4  # MS pixels of a scene and of a patch; patches; bands of a scene
VISIBLE_AND_NIR = [1, 2, 4, 6]


def landscapes() -> list[Tensor]:
    """WorldView-3's eight bands and Sentinel-2's two SWIR bands, sharp and free of noise."""
    bands = (*load_sensor("wv3").ms, *load_sensor("sentinel2").ms[-2:])
    table = {band.name: {"range_nm": band.range_nm, "mtf": 0.5} for band in bands}
    optics = make_optics(load_sensor({"ratio": 2, "ms": table}))
    seeds = trange(1000, 1000 + LANDSCAPES, desc="Landscapes")
    return [simulate(optics, LANDSCAPE_SIDE // 2, seed, noise=0).truth for seed in seeds]


def view(landscape: Tensor, side: int, rng: np.random.Generator) -> Tensor:
    """A part of the landscape, from a random height and side."""
    extent = int(side * rng.uniform(1.3, min(LANDSCAPE_SIDE / side, 8)))
    row, col = rng.integers(LANDSCAPE_SIDE - extent + 1, size=2)
    image = resized(landscape[:, row : row + extent, col : col + extent], side)
    image = image.flip([dim for dim in (1, 2) if rng.random() < 0.5])
    image = (image.mT if rng.random() < 0.5 else image).contiguous()
    return image + rng.uniform(0, 0.01) * image.mean() * torch.randn_like(image)


def resized(image: Tensor, side: int) -> Tensor:
    return F.interpolate(image[None], (side, side), mode="bicubic", antialias=True)[0]


def blurred(image: Tensor, sigma: float) -> Tensor:
    return kernels.gaussian((round(sigma, 2),))(image) if sigma > 0.25 else image


def warped(image: Tensor, pixels: float, rng: np.random.Generator) -> Tensor:
    """Moved by a smooth random field of this deviation, as parallax moves it."""
    side, knots = image.shape[-1], int(rng.choice([2, 4, 10, 20]))
    flow = resized(torch.randn(2, knots, knots), side).permute(1, 2, 0) * pixels * 2 / side
    grid = F.affine_grid(torch.eye(2, 3)[None], [1, 1, side, side], False) + flow
    return F.grid_sample(image[None], grid, "bicubic", "reflection", False)[0]


def noisy(image: Tensor, most: float, rng: np.random.Generator) -> Tensor:
    return image + torch.randn_like(image) * (image - NEAR(image)).std() * most * rng.random() ** 2


def sampled(image: Tensor, side: int, scale: float, offset: Tensor, mode: str) -> Tensor:
    """A grid of side² over the image, stretched and moved in units of half the image."""
    grid = F.affine_grid(torch.eye(2, 3)[None], [1, 1, side, side], False) * scale + offset
    return F.grid_sample(image[None], grid, mode, "reflection", False)[0]


def under_cloud(image: Tensor, pixels: float, rng: np.random.Generator) -> Tensor:
    """Each band is taken a moment apart, and so sees the cloud up to so many `pixels` from its place."""
    side, slope = image.shape[-1], rng.uniform(0.5, 1.2)
    field = sum(resized(torch.randn(1, knots, knots), side) / knots**slope for knots in (3, 6, 12, 24, 48))
    cover = (rng.uniform(0.05, 0.4) * (field / field.std() + rng.uniform(-1, 1.5))).clamp(0, 1)
    drift = F.normalize(torch.randn(2), dim=0) * pixels * 2 / side
    seen = torch.cat([sampled(cover, side, 1, drift * rng.uniform(-1, 1), "bicubic") for _ in image])
    return torch.lerp(
        image, image.mean((1, 2), True) + rng.uniform(4, 16) * image.std((1, 2), keepdim=True), seen
    )


def as_product(image: Tensor, side: int, sigma: float, rng: np.random.Generator) -> Tensor:
    """Seen through pixels of another size, blurred by `sigma` of them, and resampled onto side² pixels."""
    pitch = rng.uniform(1.4, 2.1) if rng.random() < 0.2 else rng.uniform(0.95, 1.3)
    own_side, offset = round(side / pitch) + 2, (torch.rand(2) - 0.5) * 2 / side
    scale = own_side * pitch / side
    seen = sampled(blurred(image, sigma * pitch * image.shape[-1] / side), own_side, scale, offset, "bicubic")
    return sampled(seen, side, 1 / scale, -offset / scale, rng.choice(["nearest", "bicubic"]))


def scene(image: Tensor, ratio: int, gain: float, rng: np.random.Generator) -> tuple[Tensor, Tensor, Tensor]:
    """The MS, the guide and the truth. Half are like products, and half like the Wald protocol's pairs."""
    truth, side = image[rng.choice(len(image), BANDS, replace=False)], image.shape[-1]
    one_pan = rng.random() > {2: 0.3, 4: 0.05, 6: 0.8}[ratio]
    if one_pan:
        weights = torch.zeros(len(image), 1, 1)
        weights[rng.integers(3) : rng.integers(5, 9)].uniform_(0.3, 1.3)
        guide = warped((image * weights).sum(0, True), 0.5 * rng.random() ** 2, rng)
    else:  # as Sentinel-2, whose guide is of bands like the others
        guide = warped(blurred(image[VISIBLE_AND_NIR], rng.uniform(0, 0.45)), rng.uniform(0, 0.1), rng)
    if rng.random() < (0.05 if ratio == 4 else 0.25):
        both = under_cloud(torch.cat([truth, guide]), rng.uniform(0, 1) * ratio, rng)
        truth, guide = both[:BANDS], both[BANDS:]
    if rng.random() < (0.5 if one_pan else 0.25):
        truth = blurred(truth, rng.uniform(0, 0.45))
        return as_product(truth, side // ratio, kernels.mtf_sigma(gain, 1), rng), guide, truth
    if one_pan and rng.random() < 0.5:
        truth = as_product(truth, side, rng.uniform(0.2, 0.45), rng)
    else:  # vendors restore a PAN, so it is the sharper one
        truth = blurred(truth, rng.uniform(0, 0.7 if one_pan else 0.45))
    return network_for(ratio, 0.3, 1).optics.reduce(truth, [gain]), guide, truth


@cache
def network_for(ratio: int, gain: float, guide_bands: int) -> Auto:
    names = {"ms": [f"ms{n}" for n in range(BANDS)], "guide": [f"guide{n}" for n in range(guide_bands)]}
    return Auto(make_optics(load_sensor({"ratio": ratio, "ms_mtf": gain, **names})))


def examples(landscape: Tensor, ratio: int, rng: np.random.Generator) -> Tensor:
    """For each band: the refiner's inputs, the base's error and the unit, both over that error's size."""
    stated = round(rng.uniform(0.2, 0.4), 2)
    gain = round(float(np.clip(rng.normal(stated, 0.04), 0.1, 0.5)), 2)
    ms, guide, truth = scene(view(landscape, SIDE * ratio, rng), ratio, gain, rng)
    network = network_for(ratio, stated, len(guide))
    ms, guide = noisy(ms, 0.15, rng)[None], noisy(guide, 0.3, rng)[None]
    found = network.base.regression(tiles_of(ms, guide))
    base, inputs, unit = network.parts(ms, guide, found, Window(0, 0, SIDE, SIDE))
    *inputs, unit = (one.movedim(-1, 2) for one in (*inputs, unit))
    error = F.pixel_unshuffle((truth - base)[:, :, None], ratio)
    size = error.square().mean((2, 3, 4), True).sqrt()
    return torch.cat([*inputs, error / size, unit / size], 2)[0].bfloat16()


def train(scenes: list[Tensor], ratio: int, steps: int) -> None:
    rng = np.random.default_rng(ratio)
    torch.manual_seed(ratio)
    draws = trange(max(steps // 5, 1), desc=f"Examples at ratio {ratio}")
    data = torch.cat([examples(scenes[rng.integers(len(scenes))], ratio, rng) for _ in draws])
    refiner = Auto(network_for(ratio, 0.3, 1).optics).refiner.to(memory_format=torch.channels_last)
    optimizer = AdamW(3e-3, weight_decay=0.01)(refiner.parameters())
    schedule, losses = Cosine(0.05)(optimizer, steps), []
    for _ in trange(steps, desc=f"Training at ratio {ratio}"):
        row, col = rng.integers(SIDE - PATCH + 1, size=2)
        batch = data[rng.integers(len(data), size=BATCH), :, row : row + PATCH, col : col + PATCH].float()
        inputs, wanted, unit = batch.split([batch.shape[1] - ratio**2 - 1, ratio**2, 1], 1)
        with torch.autocast("cpu", torch.bfloat16, enabled=uses_bf16("auto", "cpu")):
            correction = refiner(inputs.contiguous(memory_format=torch.channels_last))
        error = (correction * unit - wanted)[..., 1:-1, 1:-1]
        loss = (error.square().mean((1, 2, 3)) + 1e-3).sqrt().mean()
        optimizer.zero_grad()
        loss.backward()
        torch.nn.utils.clip_grad_norm_(refiner.parameters(), 1.0)
        optimizer.step()
        schedule.step()
        losses.append(loss.item())
    weights = {name: values.half().contiguous().numpy() for name, values in refiner.state_dict().items()}
    np.savez_compressed(weights_path(ratio), **weights)
    print(f"Wrote {weights_path(ratio)}. The last training loss was {np.mean(losses[-500:]):.3f}.")


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("ratios", type=int, nargs="*", default=list(STEPS))
    parser.add_argument("--steps", type=int)
    args = parser.parse_args()
    made = landscapes()
    for one in args.ratios:
        train(made, one, args.steps or STEPS[one])
