"""What a GPU would leave to the host, counted with the pretend GPU. It times no GPU."""

import contextlib
import io
import time
from collections.abc import Iterator

from tests.support.fake_cuda import fake_cuda

from pico_recon.commands.replay import Replay
from pico_recon.formats.output import Destination
from pico_recon.formats.targets import Target
from pico_recon.settings import Settings

from .speed import Bench, Row, given_spiral


def host_share(bench: Bench) -> Iterator[Row]:
    case = given_spiral(2, 0.1)
    settings = Settings().updated(case.settings)
    raw, output = case.scan.write(bench.folder / "raw.h5"), bench.folder / "out.h5"
    times = []
    for _ in range(4):
        with fake_cuda() as gpu, contextlib.redirect_stdout(io.StringIO()):
            started = time.perf_counter()
            Replay(settings, None, case.maps).run(raw, Target(Destination(output)))
            times.append(time.perf_counter() - started - gpu.own_seconds - gpu.device_seconds)
    raw.unlink()
    output.unlink()
    counts = f"{gpu.waits.total()} waits, {gpu.uploads} uploads, {gpu.operations} operations"
    yield Row("The host's part of the first spiral", f"{min(times):.2f} s; {counts}")
