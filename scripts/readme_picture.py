"""Draw docs/simulated.png, the README's picture, from the simulator."""

from pathlib import Path

import torch
from matplotlib.figure import Figure

from pansharp_lightning import sharpen
from pansharp_lightning.data.simulator import simulate
from pansharp_lightning.imaging.masks import refine
from pansharp_lightning.imaging.optics import make_optics
from pansharp_lightning.sensor import load_sensor

SEED, SIDE, SHOWN = 3, 96, 200  # MS pixels of the scene, and PAN pixels of the picture

if __name__ == "__main__":
    sensor = load_sensor("wv3")
    ms, pan, truth = simulate(make_optics(sensor), SIDE, SEED)
    rgb, start = list(sensor.display_bands), (SIDE * sensor.ratio - SHOWN) // 2
    panels = {
        "PAN": pan.expand(len(ms), -1, -1),
        "MS": refine(ms, sensor.ratio),
        "pansharp sharpen": sharpen(pan, ms, sensor=sensor),
        "The simulator's truth": truth,
    }
    figure = Figure((10, 2.75), layout="constrained")
    for axes, (title, image) in zip(figure.subplots(1, len(panels)), panels.items(), strict=True):
        levels = (image if title == "PAN" else truth)[rgb].flatten(1)
        low, high = levels.quantile(torch.tensor([0.002, 0.995]), 1)[..., None, None]
        crop = image[rgb, start : start + SHOWN, start : start + SHOWN]
        axes.imshow((((crop - 0.8 * low) / (high - 0.8 * low)).clamp(0, 1) ** 0.7).permute(1, 2, 0))
        axes.set_title(title)
        axes.axis("off")
    figure.savefig(Path(__file__).parents[1] / "docs" / "simulated.png", dpi=100)
