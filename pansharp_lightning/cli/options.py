"""The arguments that `sharpen`, `degrade` and `assess` share."""

import argparse
import os

from pansharp_lightning.errors import UserError
from pansharp_lightning.files import is_plain_path, is_url, redacted


def add_scene_arguments(parser: argparse.ArgumentParser, output: str) -> None:
    parser.usage = f"%(prog)s PAN MS [MS ...] {output} [options]\n       %(prog)s PRODUCT {output} [options]"
    parser.add_argument(
        "paths",
        nargs="+",
        metavar="PATH",
        help="the PAN and the MS (one file, or a file per band), a product's folder, archive or metadata "
        f"file, or a STAC item; then {output}",
    )
    parser.add_argument(
        "--sensor",
        metavar="NAME",
        help="a name from `pansharp list`, or a YAML file (default: as recognised, else generic)",
    )
    parser.add_argument("--bands", metavar="LIST", help="the bands to write: names, numbers from 1, or rgb")
    add_nodata_argument(parser)
    parser.add_argument(
        "--ratio", type=int, metavar="N", help="the true ratio, if the MS was interpolated onto a finer grid"
    )
    parser.add_argument("--overwrite", action="store_true", help="replace an existing output")
    parser.add_argument("--quiet", "-q", action="store_true", help="show only warnings and errors")


def add_nodata_argument(parser: argparse.ArgumentParser) -> None:
    parser.add_argument(
        "--nodata",
        type=_nodata,
        default="auto",
        metavar="VALUE",
        help="the nodata value of inputs and output; none to take no value for fill that the files do "
        "not mark (default: the files' own, and any fill that is found)",
    )


def _nodata(text: str) -> float | str:
    try:
        return text.lower() if text.lower() in ("auto", "none") else float(text)
    except ValueError:
        raise argparse.ArgumentTypeError(f"'{text}' is not a number or none") from None


def scene_paths(args: argparse.Namespace) -> tuple[str, list[str] | None, str]:
    """The PAN or the product, the MS files if there are any, and the output."""
    if len(args.paths) < 2:
        raise UserError(f"Give the inputs and then the output. See pansharp {args.command} --help.")
    first, *ms, out = args.paths
    if is_url(out):
        raise UserError(f"The output {redacted(out)} is a URL. End the command with a path on this machine.")
    require_inputs(first, *ms)
    return first, ms or None, out


def require_inputs(*names: str | None) -> None:
    """Tell of a mistyped name at once, before the imports that reading would need."""
    for name in filter(None, names):
        try:
            os.stat(os.path.expanduser(name))  # noqa: PTH111, PTH116 (pathlib raises for an unknown ~user)
        except FileNotFoundError:
            if is_plain_path(name):
                raise UserError(f"{name} does not exist. Check the path.") from None
        except (OSError, ValueError):  # the reader has more to say
            continue
