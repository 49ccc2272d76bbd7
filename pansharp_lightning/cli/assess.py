"""`pansharp assess`: score a result against a reference, or against the pair that it was made from."""

import argparse
import json

from pansharp_lightning.cli.options import add_nodata_argument, require_inputs

HELP = "Score a sharpened image, with a reference or without one."


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.usage = "%(prog)s FUSED (--reference FILE | --pan FILE --ms FILE) [options]"
    parser.add_argument("fused", metavar="FUSED", help="the image to score")
    parser.add_argument("--reference", metavar="FILE", help="the true image, on the same grid")
    for flag, what in (("--pan", "the PAN"), ("--ms", "the MS")):
        parser.add_argument(
            flag,
            nargs="+",
            action="extend",
            metavar="FILE",
            help=f"{what}: one file, a file per band, or the product",
        )
    parser.add_argument(
        "--sensor",
        default="generic",
        metavar="NAME",
        help="a name from `pansharp list`, or a YAML file (default: as recognised, else generic)",
    )
    parser.add_argument(
        "--convention",
        default="area",
        metavar="NAME",
        help="area (the default), toolbox to compare with papers, or block",
    )
    parser.add_argument(
        "--border", type=int, default=0, metavar="PIXELS", help="leave out so many pixels on each side"
    )
    parser.add_argument("--bands", metavar="LIST", help="the bands to score: names, numbers from 1, or rgb")
    parser.add_argument(
        "--ratio",
        type=int,
        metavar="N",
        help="the resolution ratio in ERGAS (default: the sensor's, or 4), or that of an interpolated MS",
    )
    parser.add_argument(
        "--as-stored", action="store_true", help="do not line the pair up as the tags of FUSED record"
    )
    add_nodata_argument(parser)
    parser.add_argument("--json", action="store_true", help="print one JSON object")


def run(args: argparse.Namespace) -> None:
    require_inputs(args.fused, args.reference, *args.pan or (), *args.ms or ())
    from pansharp_lightning.scenes.assess import assess

    scores = assess(
        args.fused,
        args.reference,
        pan=args.pan,
        ms=args.ms,
        sensor=args.sensor,
        convention=args.convention,
        border=args.border,
        ratio=args.ratio,
        bands=args.bands,
        nodata=args.nodata,
        as_stored=args.as_stored,
    )
    print(
        json.dumps(scores)
        if args.json
        else "\n".join(f"{name:<14}{value:9.4f}" for name, value in scores.items())
    )
