"""`pansharp export`: write a checkpoint's network as an ONNX file."""

import argparse

from pansharp_lightning.cli.options import require_inputs

HELP = "Write a checkpoint's network as an ONNX file, which runs without PyTorch."


def add_arguments(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    add("checkpoint", metavar="CHECKPOINT", help="a file such as checkpoints/best.ckpt of a run")
    add("out", metavar="OUT.onnx", help="the file to write")
    add(
        "--convention",
        metavar="NAME",
        help="how the inputs will lie: area for georeferenced rasters, toolbox for PanCollection files "
        "(default: as the training data did)",
    )
    add(
        "--allow",
        action="append",
        default=[],
        metavar="MODULE",
        help="let the checkpoint name a network class from this module",
    )
    add("--overwrite", action="store_true", help="replace an existing output")
    add("--quiet", "-q", action="store_true", help="show only warnings and errors")


def run(args: argparse.Namespace) -> None:
    require_inputs(args.checkpoint)
    from pansharp_lightning.export.command import export_onnx

    export_onnx(
        args.checkpoint, args.out, convention=args.convention, allow=args.allow, overwrite=args.overwrite
    )
