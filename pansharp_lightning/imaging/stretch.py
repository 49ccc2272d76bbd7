"""From digital numbers to the brightness of a picture."""

from pansharp_lightning.imaging.arrays import Values, library_of, like


def stretched(image: Values, samples: Values) -> Values:
    """To about 0 to 1, by (bands, pixels) `samples`.

    Each band starts from its own dark level, which removes the haze, and their gains are drawn together,
    which keeps the colours.
    """
    low, high = library_of(samples).quantile(samples, like([0.002, 0.995], samples), 1)[..., None, None]
    span = (high - low + (high - low).mean()) / 2
    return ((image - low) / span.clip(min=1e-6)).clip(min=0) ** 0.75
