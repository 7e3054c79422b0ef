"""A small slice with off-resonance, as a long spiral and as two echoes."""

import numpy as np

from pico_recon.simulate.kspace import along_with_field, spiral
from pico_recon.simulate.objects import field_map
from pico_recon.simulate.scans import dual_echo_scan, trajectory_scan
from support.cases import coil_images

SHAPE, COILS, DWELL = (28, 28), 4, 20.0
IMAGES = coil_images(SHAPE, COILS)
TRUTH = np.linalg.norm(IMAGES, axis=0)
FIELD = field_map(SHAPE, 200)
NOISE = 0.002**2 * np.eye(COILS)


def blurred_spiral():
    k = spiral(SHAPE[0], 3, 500)
    return trajectory_scan(along_with_field(k, IMAGES, FIELD, DWELL), k, SHAPE, DWELL)


def two_echoes():
    return dual_echo_scan(IMAGES, FIELD, (4.0, 7.0))
