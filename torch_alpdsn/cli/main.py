"""The command's arguments."""

import argparse
import math
import os
import sys
import warnings
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import Any

from .. import __version__
from ..io import MAX_PIXELS
from ..kernels import native
from ..operators.blur import PADDINGS
from . import cluster
from .errors import UsageError
from .photographs import Deblur, Denoise, Inpaint
from .resonance import Resonance
from .runner import Runner
from .tasks import Task
from .tomography import Tomography

_PRIORS = ("isotropic", "anisotropic", "coupled", "wavelet")
_EXAMPLES = {
    "denoise": "alpdsn denoise photos/ -o clean/",
    "deblur": "alpdsn deblur shaky.jpg --gaussian 1.5 -o sharp/",
    "ct": "alpdsn ct sinograms/ --angles 0:180 -o slices/",
    "mri": "alpdsn mri kspace.npy --coils maps.npy -o images/",
    "inpaint": "alpdsn inpaint scratched.png --mask known.png -o mended/",
    "demo": "alpdsn demo",
}


def _number(
    kind: Callable[[str], float], wanted: str, holds: Callable[[float], bool], **words: Any
) -> Callable[[str], Any]:
    def parse(text: str) -> Any:
        if text.lower() in words:
            return words[text.lower()]
        try:
            value = kind(text)
        except ValueError:
            value = math.nan
        if not (math.isfinite(value) and holds(value)):
            raise argparse.ArgumentTypeError(f"{text!r} is not {wanted}")
        return value

    return parse


_POSITIVE = _number(float, "a positive number", lambda value: value > 0)
_FINITE = _number(float, "a number", lambda value: True)
_COUNT = _number(int, "a positive whole number", lambda value: value > 0)


def _command(commands: Any, name: str, summary: str) -> argparse.ArgumentParser:
    parser = commands.add_parser(
        name,
        help=summary,
        description=summary,
        epilog=f"example: {_EXAMPLES[name]}",
        formatter_class=argparse.RawDescriptionHelpFormatter,
    )
    parser.add_argument("--device", help="cpu, cuda, cuda:1 or mps (default: the best one present)")
    parser.add_argument("--quiet", action="store_true", help="show no progress bar")
    return parser


def _file_command(
    commands: Any, name: str, summary: str, task: type[Task], priors: Sequence[str] = _PRIORS
) -> Any:
    """Add a command on files, and return its ``add_argument``."""
    parser = _command(commands, name, summary)
    parser.set_defaults(task=task)
    add = parser.add_argument
    add(
        "inputs",
        nargs="+",
        metavar="INPUT",
        help="files, FILE:NAME for one array, or folders to search",
    )
    add(
        "-o",
        "--output",
        required=True,
        type=Path,
        metavar="OUT",
        help="a folder; or a file, for one input",
    )
    weight = _number(
        float, "auto or a number of zero or more", lambda value: value >= 0, auto="auto"
    )
    add(
        "--weight",
        type=weight,
        default="auto",
        help="on the scale of the file's values (default: auto)",
    )
    add(
        "--prior",
        choices=priors,
        default=priors[0],
        help="the kind of total variation, or another prior (default: %(default)s)",
    )
    bound = _number(float, "a number or none", lambda value: True, none=None)
    add(
        "--bounds",
        nargs=2,
        type=bound,
        metavar=("LOW", "HIGH"),
        help="numbers or none (default: the format's range; for ct, 0 none)",
    )
    add(
        "--tol",
        type=_POSITIVE,
        help="the relative KKT residual to reach (default: as loose as the picture allows)",
    )
    add("--max-time", type=_POSITIVE, metavar="SECONDS", help="the time limit of each solve")
    add("--batch-size", type=_COUNT, help="images solved at once (default: what fits)")
    add(
        "--compile",
        action=argparse.BooleanOptionalAction,
        help="use torch.compile (default: for long jobs on a GPU)",
    )
    add("--plot", action="store_true", help="save input, result and convergence beside each output")
    add("--key", help="the array to take from a .npz, .mat or HDF5 file")
    add(
        "--max-pixels",
        type=_COUNT,
        default=MAX_PIXELS,
        help="refuse larger files (default: %(default)s)",
    )
    if name in ("denoise", "deblur", "ct"):
        add(
            "--volume",
            action="store_true",
            help="treat a file's pages as one volume, with 3-D total variation",
        )
    return parser


def _parser() -> argparse.ArgumentParser:
    parser = argparse.ArgumentParser(
        prog="alpdsn",
        description="Restore images with ALPDSN.",
        epilog="examples:\n" + "\n".join(f"  {line}" for line in _EXAMPLES.values()),
        formatter_class=argparse.RawDescriptionHelpFormatter,
    )
    parser.add_argument(
        "--version", action="version", version=f"{__version__}\nCPU: {native.description()}"
    )
    commands = parser.add_subparsers(dest="command", required=True)
    _file_command(commands, "denoise", "Remove noise.", Denoise)

    deblur = _file_command(commands, "deblur", "Remove a known blur.", Deblur)
    blur = deblur.add_mutually_exclusive_group(required=True)
    blur.add_argument(
        "--gaussian", type=_POSITIVE, metavar="STD", help="a Gaussian's deviation in pixels"
    )
    blur.add_argument(
        "--kernel", metavar="FILE", help="a table, array or picture; it is scaled to sum to 1"
    )
    deblur.add_argument(
        "--padding",
        choices=PADDINGS,
        default="symmetric",
        help="what lies beyond the edges; valid assumes nothing (default: symmetric)",
    )

    add = _file_command(
        commands, "ct", "Reconstruct slices from sinograms.", Tomography
    ).add_argument
    add(
        "--angles",
        required=True,
        help="degrees: START:STOP, START:STOP:STEP or START:STOP:COUNT (without STOP), or a file",
    )
    add("--radians", action="store_true", help="the angles are in radians")
    add(
        "--center-offset",
        "--centre-offset",
        type=_FINITE,
        default=0.0,
        metavar="DETECTORS",
        help="where the axis projects, from detector n // 2",
    )
    add("--flat", metavar="FILE", help="the flat field; the inputs are then raw counts")
    add("--dark", metavar="FILE", help="the dark field")
    add("--size", type=_COUNT, help="the side of a slice in pixels (default: the detector count)")
    add(
        "--layout",
        choices=("sinograms", "transposed", "projections"),
        help="the order of the axes (default: recognised)",
    )
    add(
        "--fan",
        nargs=2,
        type=_FINITE,
        metavar=("SOURCE", "DETECTOR"),
        help="a fan beam: distances from the axis in pixels",
    )
    add(
        "--detector-spacing",
        type=_POSITIVE,
        help="a fan beam's detector pitch in pixels (default: the magnification)",
    )

    add = _file_command(
        commands, "mri", "Reconstruct images from undersampled k-space.", Resonance
    ).add_argument
    add(
        "--mask",
        metavar="FILE",
        help="nonzero where k-space was sampled (default: where it is nonzero)",
    )
    add("--coils", metavar="FILE", help="coil sensitivity maps, (coils, H, W)")
    add("--magnitude", action="store_true", help="write magnitudes instead of complex values")

    add = _file_command(
        commands, "inpaint", "Fill in missing pixels.", Inpaint, ("low-rank", *_PRIORS)
    ).add_argument
    add(
        "--mask",
        metavar="FILE",
        help="white where pixels are known (default: all but NaN or alpha 0)",
    )
    add("--invert-mask", action="store_true", help="the mask is white where pixels are missing")
    rounds = _number(int, "a whole number of zero or more", lambda value: value >= 0)
    add("--corrections", type=rounds, default=1, help="rounds of rank correction (default: 1)")

    demo = _command(commands, "demo", "Reconstruct a phantom and deblur a photograph.")
    demo.add_argument(
        "-o", "--output", type=Path, default=Path("alpdsn-demo.png"), help="the picture to save"
    )
    return parser


def _run(arguments: argparse.Namespace) -> int:
    device = cluster.pick_device(arguments.device)
    if arguments.command == "demo":
        from . import demo

        return demo.run(arguments.output, device, arguments.quiet)
    low, high = arguments.bounds or (None, None)
    if low is not None and high is not None and low > high:
        raise UsageError(f"--bounds {low:g} {high:g} are crossed. Give the lower one first.")
    task = arguments.task(arguments, device)
    with cluster.joined() as processes:
        return Runner(task, processes).run()


def main(argv: Sequence[str] | None = None) -> int:
    """Exit with 0 if every file converged, 1 if some did not, 2 on bad usage, 130 on Ctrl-C."""
    # Huge pages halve the time of large images on a CPU, most of which goes to page faults.
    os.environ.setdefault("THP_MEM_ALLOC_ENABLE", "1")
    words = list(sys.argv[1:] if argv is None else argv)
    # argparse would take a range with a negative start, such as -60:60, for an option.
    if "--angles" in words[:-1]:
        k = words.index("--angles")
        words[k : k + 2] = [f"--angles={words[k + 1]}"]
    arguments = _parser().parse_args(words)
    try:
        with warnings.catch_warnings():
            warnings.showwarning = lambda message, *_, **__: print(
                f"warning: {message}", file=sys.stderr
            )
            return _run(arguments)
    except (UsageError, OSError) as error:
        print(f"alpdsn: {error}", file=sys.stderr)
        return 2
    except KeyboardInterrupt:
        print("Interrupted. Run the same command again to resume.", file=sys.stderr)
        return 130
