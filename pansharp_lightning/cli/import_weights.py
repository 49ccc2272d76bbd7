"""`pansharp import`: turn another toolbox's weights into a checkpoint."""

import argparse

from pansharp_lightning.cli.options import require_inputs

HELP = "Turn weights from DLPan-Toolbox, PanCollection or lambda-PNN into a checkpoint."


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("weights", metavar="WEIGHTS", help="a file that holds a state dict")
    parser.add_argument("out", metavar="OUT", help="the checkpoint to write")
    parser.add_argument(
        "--sensor",
        required=True,
        metavar="NAME",
        help="the sensor that they were trained for: a name from `pansharp list`, or a YAML file",
    )
    parser.add_argument("--model", metavar="NAME", help="the network (default: as the file's layers tell)")
    parser.add_argument(
        "--scale",
        type=float,
        metavar="NUMBER",
        help="what the training divided digital numbers by (default: as that network's authors do)",
    )
    parser.add_argument("--overwrite", action="store_true", help="replace an existing output")
    parser.add_argument("--quiet", "-q", action="store_true", help="show only warnings and errors")


def run(args: argparse.Namespace) -> None:
    require_inputs(args.weights)
    from pansharp_lightning.methods.published import import_weights

    import_weights(
        args.weights, args.out, args.sensor, args.model, scale=args.scale, overwrite=args.overwrite
    )
