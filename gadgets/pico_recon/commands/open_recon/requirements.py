"""What Open Recon demands of an image, as far as the image's configuration shows it."""

import re

from ...base.errors import InputError
from ..arguments import CLIENT_PORT
from .saved_image import Configuration

_RECIPE = "build it from docker/Dockerfile.openrecon"
_LATEST_CUDA = [11, 8]


def check_image(image: Configuration) -> list[str]:
    """Raise if the scanner cannot run the image. Returns warnings of what is only doubtful."""
    platform = f"{image.os}/{image.architecture}"
    if platform != "linux/amd64":
        raise InputError(f"the image is for {platform[:80]!r}; build with --platform linux/amd64")
    user = image.config.User or "root"
    if user.partition(":")[0] not in ("root", "0", ""):
        raise InputError(f"the image runs as {user[:80]!r}, and Open Recon needs root; {_RECIPE}")
    for variable in image.config.Env or []:
        # NVIDIA's base images state their version in this way.
        cuda = re.match(r"CUDA_VERSION=(\d{1,3})\.(\d{1,3})", variable)
        if cuda and [int(number) for number in cuda.groups()] > _LATEST_CUDA:
            raise InputError(
                f"the image has CUDA {cuda[1]}.{cuda[2]}, and Open Recon needs 11.8 or older; "
                f"{_RECIPE}"
            )
    return _doubts(" ".join([*(image.config.Entrypoint or []), *(image.config.Cmd or [])]))


def _doubts(command: str) -> list[str]:
    """These are not errors, since a site may start the server from a script."""
    if "--standalone" not in command:
        return [f"the image does not seem to start pico-recon serve --standalone; {_RECIPE}"]
    doubts = []
    if not re.search(r"--host[ =]0\.0\.0\.0", command):
        doubts.append("the image's server lacks --host 0.0.0.0, so the scanner may not reach it")
    if re.search(rf"--port[ =](?!{CLIENT_PORT}\b)", command):
        doubts.append(f"the image's server has another port than {CLIENT_PORT}, which is dialled")
    if not re.search(r"(--preset[ =]|output\.format=)scanner\b", command):
        doubts.append("the image's server lacks --preset scanner, so other presets may send floats")
    return doubts
