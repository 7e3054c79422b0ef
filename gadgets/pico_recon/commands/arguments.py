"""The command line's options. Nothing here is slow to import."""

import argparse
from pathlib import Path

from .. import __version__
from ..base.limits import IDLE_SECONDS
from ..formats.output_names import OutputOption
from .compare_options import add_compare_options
from .open_recon_options import add_open_recon_options
from .report_options import add_report_options

CHAIN_PORT = 9020
CLIENT_PORT = 9002
_LOOPBACK = "127.0.0.1"
EXIT_STATUSES = {
    0: "Everything was done.",
    1: "Some frames, fits, files or trials failed, and the rest were written; or a check by "
    "`report`, `health` or `doctor` failed.",
    2: "The input, the settings or the output's name cannot be used.",
    129: "The terminal was closed.",
    130: "It was stopped by Ctrl-C.",
    143: "It was stopped by SIGTERM.",
}


def parser() -> argparse.ArgumentParser:
    top = argparse.ArgumentParser(
        prog="pico-recon", description="MRI reconstruction with g-factor, SNR and noise maps."
    )
    top.add_argument("--version", action="version", version=__version__)
    commands = top.add_subparsers(dest="command", required=True, metavar="COMMAND")

    def add(name: str, summary: str) -> argparse.ArgumentParser:
        command = commands.add_parser(name, help=summary, description=summary, allow_abbrev=False)
        command.add_argument("-v", "--verbose", action="store_true", help="log details")
        return command

    demo = add("demo", "simulate and reconstruct a Cartesian and a spiral scan")
    demo.add_argument(
        "-o",
        "--output",
        type=Path,
        default=Path("pico-demo"),
        metavar="FOLDER",
        help="an earlier demo there is replaced (%(default)s)",
    )

    recon = add("recon", "reconstruct raw data, with maps")
    recon.add_argument(
        "input", type=Path, nargs="+", metavar="IN", help="files, folders, or - for a stream"
    )
    recon.add_argument(
        "-o",
        "--output",
        action=OutputOption,
        required=True,
        metavar="OUT",
        help=".h5, .nii or .nii.gz; - for a stream; FOLDER/ for DICOM or for several inputs",
    )
    recon.set_defaults(output_is_folder=False)
    recon.add_argument(
        "--format",
        choices=("h5", "nifti", "stream", "dicom"),
        help="the output's format, if OUT does not say",
    )
    recon.add_argument(
        "--no-patient-details",
        action="store_true",
        help="leave them out of DICOM; no other output has them",
    )
    recon.add_argument(
        "--regions",
        type=Path,
        metavar="LABELS",
        help="integers ([z,] y, x), or NIfTI, .cfl, .mat: give each region's SNR, and CNRs",
    )
    cluster = recon.add_mutually_exclusive_group()
    cluster.add_argument(
        "--jobs", type=int, metavar="N", help="files at once, on a local Dask cluster"
    )
    cluster.add_argument(
        "--scheduler", metavar="ADDRESS", help="send the files to the Dask cluster at this address"
    )
    recon.add_argument(
        "--skip-done", action="store_true", help="pass over files whose output is whole"
    )
    _add_overwrite(recon)
    _add_settings(recon)
    _add_method(recon)
    _add_calibration(recon)
    _add_basis(recon)

    report = add("report", "write an HTML page of an output's maps and figures")
    add_report_options(report)
    _add_overwrite(report)

    compare = add("compare", "compare g, SNR and image error across samplings, λ and methods")
    add_compare_options(compare)
    _add_overwrite(compare)
    _add_settings(compare)
    _add_method(compare)
    _add_calibration(compare)

    serve = add("serve", "answer Gadgetron's <connect>, or MRD clients, and stay warm")
    serve.add_argument("--host", default=_LOOPBACK, help="the address to bind (%(default)s)")
    serve.add_argument(
        "--port", type=int, metavar="N", help=f"{CHAIN_PORT}, or {CLIENT_PORT} with --standalone"
    )
    serve.add_argument("--standalone", action="store_true", help="speak MRD to clients directly")
    serve.add_argument(
        "--max-scans",
        type=int,
        default=4,
        metavar="N",
        help="how many scans are computed at once (%(default)s)",
    )
    serve.add_argument(
        "--idle-timeout",
        type=float,
        default=IDLE_SECONDS,
        metavar="SECONDS",
        help="end a connection after this much silence (%(default)s)",
    )
    serve.add_argument(
        "--sequences",
        type=Path,
        metavar="FOLDER",
        help="the folder of .seq files, for Pulseq scans",
    )
    _add_settings(serve)
    _add_method(serve)
    _add_basis(serve)

    health = add("health", "ask a server whether it is ready")
    health.add_argument("--host", default=_LOOPBACK, help="the server's address (%(default)s)")
    health.add_argument(
        "--port", type=int, default=CHAIN_PORT, metavar="N", help="its port (%(default)s)"
    )

    chains = add("install-chains", "copy the chains into a Gadgetron installation")
    chains.add_argument("folder", type=Path, nargs="?", metavar="FOLDER", help="found if absent")
    chains.add_argument("--preset", default="default", metavar="NAME", help="for the chains to use")
    chains.add_argument(
        "--overwrite", action="store_true", help="replace edited chains, and keep a copy of each"
    )

    add_open_recon_options(add("open-recon", "make a Siemens Open Recon package of the server"))

    add("doctor", "print versions and devices, and check each GPU against the CPU")
    return top


def _add_overwrite(command: argparse.ArgumentParser) -> None:
    command.add_argument("--overwrite", action="store_true", help="replace existing output")


def _add_settings(command: argparse.ArgumentParser) -> None:
    command.add_argument("--preset", metavar="NAME", help="start from a preset")
    command.add_argument("--config", type=Path, metavar="FILE.yaml", help="then apply this file")
    command.add_argument(
        "--set", action="append", default=[], metavar="KEY=VALUE", help="then apply this setting"
    )


def _add_method(command: argparse.ArgumentParser) -> None:
    method = command.add_mutually_exclusive_group()
    method.add_argument(
        "--method",
        metavar="FILE.py:FUNCTION",
        help="your function of (kspace, encoding); or MODULE:FUNCTION, or a value of recon.method",
    )
    method.add_argument(
        "--method-command",
        metavar="COMMAND",
        help='your program, such as "bart pics -S {kspace} {maps} {image}"',
    )
    command.set_defaults(working_folder=Path())  # an archive's workers get it as an absolute path


def _add_basis(command: argparse.ArgumentParser) -> None:
    command.add_argument(
        "--basis", type=Path, metavar="BASIS.npy", help="(frame, component) of a subspace; or .cfl"
    )


def _add_calibration(command: argparse.ArgumentParser) -> None:
    command.add_argument(
        "--noise", type=Path, metavar="NOISE.h5", help="a noise scan, in place of the input's own"
    )
    command.add_argument(
        "--coil-maps",
        type=Path,
        metavar="MAPS.npy",
        help="complex (coil, [z,] y, x) on the image grid, for the file's channels; or NIfTI, "
        ".cfl, .mat. For 2D slices, z counts slices. The image is then in the maps' units",
    )
    command.add_argument(
        "--field-map",
        type=Path,
        metavar="HZ.npy",
        help="in Hz, ([z,] y, x); or NIfTI, .cfl, .mat, or a raw dual-echo scan",
    )
    command.add_argument(
        "--measurement",
        type=int,
        metavar="N",
        help="which one of a Siemens file, from 1; the last if absent",
    )
    command.add_argument(
        "--trajectory", type=Path, metavar="TRAJ.cfl", help="the trajectory of a BART file"
    )
    command.add_argument(
        "--sequence",
        type=Path,
        metavar="FILE.seq",
        help="the sequence of a Pulseq scan, unless it lies beside the scan",
    )
