"""`pico-recon demo`: two simulated scans, from raw data to a picture and a report."""

import math
from argparse import Namespace

from ..analysis.report.figures import frames_png
from ..base.compiled import compiled_above
from ..base.safe_files import replacing, write_all
from ..formats.mrd.saved import read_frames
from ..formats.output import Destination
from ..formats.targets import Target
from ..settings import Settings
from ..simulate.examples import cartesian_example, spiral_example
from . import report
from .arguments import parser
from .replay import Replay


def run(arguments: Namespace) -> int:
    folder = arguments.output
    folder.mkdir(parents=True, exist_ok=True)
    examples = {
        "cartesian": ("Cartesian, R = 3", cartesian_example(192, 12, 3)),
        "spiral": ("Spiral, R = 2", spiral_example(128, 8, 2)),
    }
    earlier = set(folder.iterdir())  # a file that appears later is not of an earlier demo
    frames, status = {}, 0
    for name, (label, scan) in examples.items():
        raw, output = folder / f"{name}_raw.h5", folder / f"{name}.h5"
        print(label)
        with replacing(raw, raw in earlier) as partial:
            scan.write(partial)
        target = Target(Destination(output, overwrite=output in earlier))
        with compiled_above(math.inf):  # a first run would take longer to compile than to finish
            status = max(status, Replay(Settings()).run(raw, target))
        (frames[label],) = read_frames(output)
    picture = folder / "demo.png"
    write_all([(picture, frames_png(frames))], overwrite=picture in earlier, inputs=[])
    page = folder / "report.html"
    options = [f"--output={page}", *(["--overwrite"] if page in earlier else [])]
    report_command = parser().parse_args(["report", *options, "--", str(folder / "cartesian.h5")])
    status = max(status, report.run(report_command))
    print(f"Wrote the raw data, the results and {picture}")
    print(f"Open the Cartesian scan's report in a browser: {page}")
    return status
