"""`pansharp sharpen`: a whole scene, by a classical method or a trained checkpoint."""

import argparse

from pansharp_lightning.cli.options import add_scene_arguments, scene_paths

HELP = "Sharpen a whole scene into a GeoTIFF."


def add_arguments(parser: argparse.ArgumentParser) -> None:
    add_scene_arguments(parser, "OUT")
    add = parser.add_argument_group("method").add_argument
    add("--method", metavar="NAME", help="a classical method from `pansharp list` (default: mtf_glp_fs)")
    add("--checkpoint", metavar="FILE", help="a trained model, such as checkpoints/best.ckpt")
    add("--weights", type=_numbers, metavar="LIST", help="brovey's weight for each band, as in GDAL")
    add(
        "--register",
        metavar="ms|pan|none",
        help="estimate each band's shift, and move the MS onto the PAN or the PAN onto the MS",
    )
    add("--convention", metavar="NAME", help="area (the default), toolbox to compare with papers, or block")
    add(
        "--allow",
        action="append",
        default=[],
        metavar="MODULE",
        help="let the checkpoint name a network class from this module",
    )
    add = parser.add_argument_group("learning from the scene").add_argument
    add("--adapt", type=float, metavar="SECONDS", help="train the network on this scene for so long first")
    add("--adapt-steps", type=int, metavar="N", help="or for so many steps, which gives a repeatable result")
    add("--save-checkpoint", metavar="FILE", help="keep the adapted network")
    add = parser.add_argument_group("output").add_argument
    add("--compress", default="none", metavar="none|deflate|zstd", help="(default: none)")
    add("--cog", action="store_true", help="write a Cloud Optimized GeoTIFF, with overviews")
    add("--bit-depth", type=int, metavar="BITS", help="clip to this many bits, such as 11")
    add("--co", type=_option, action="append", default=[], metavar="KEY=VALUE", help="a GDAL creation option")
    add = parser.add_argument_group("speed").add_argument
    add("--tile", type=int, metavar="PIXELS", help="PAN pixels across a tile; it does not change the result")
    add("--threads", type=int, metavar="N", help="(default: every core)")
    add(
        "--device",
        default="auto",
        metavar="NAME",
        help="cpu, cuda or cuda:N (default: a GPU if there is one)",
    )
    add(
        "--precision",
        default="auto",
        metavar="auto|bf16|fp32",
        help="of a network's layers (default: bf16 where the hardware has it)",
    )


def _numbers(text: str) -> list[float]:
    try:
        return [float(number) for number in text.strip("[]").replace(",", " ").split()]
    except ValueError:
        raise argparse.ArgumentTypeError(f"'{text}' is not a list of numbers, such as 0.2,0.4,0.4") from None


def _option(text: str) -> tuple[str, str]:
    key, equals, value = text.partition("=")
    if not (key and equals):
        raise argparse.ArgumentTypeError(f"'{text}' is not KEY=VALUE")
    return key, value


def run(args: argparse.Namespace) -> None:
    paths = scene_paths(args)
    from pansharp_lightning.scenes.sharpen_files import sharpen_files

    own = ("command", "run", "paths", "co", "quiet")
    options = {name: value for name, value in vars(args).items() if name not in own}
    sharpen_files(*paths, **options, creation_options=dict(args.co), progress=not args.quiet)
