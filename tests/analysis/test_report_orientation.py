"""The layout of pictures, against places in the patient and a scanner's own image."""

import io
from dataclasses import replace

import nibabel
import numpy as np
import pytest
from matplotlib.image import imread
from scipy.ndimage import map_coordinates
from scipy.spatial.transform import Rotation

from pico_recon.analysis.report.figures import frames_png
from pico_recon.analysis.report.orientation import view, views_of
from pico_recon.cli import main
from pico_recon.formats.mrd.saved import read_frames
from pico_recon.formats.output import IMAGE
from support.cases import COVARIANCE, cartesian
from support.replay import read_file
from support.siemens import as_siemens, facing, voxel_positions

SHAPE, FOV = (4, 6, 5), (40.0, 120.0, 200.0)
TOWARDS = dict(zip("LPHRAF", [*np.eye(3), *-np.eye(3)], strict=True))
RIGHT_AND_BOTTOM = {"Axial": "LP", "Coronal": "LF", "Sagittal": "PF"}


def frame_of(raw, folder, *options):
    assert main(["recon", str(raw), "-o", str(folder / "out.h5"), *options]) == 0
    return next(read_frames(folder / "out.h5"))


def simulated(scan, folder):
    (folder / "raw.mrd").write_bytes(scan.with_noise(COVARIANCE).stream())
    return frame_of(folder / "raw.mrd", folder)


@pytest.mark.parametrize("normal", range(3))
def test_every_order_and_sign_of_the_axes_gives_the_radiologists_picture(normal):
    tilt = Rotation.from_euler("xyz", (20, -8, 5), degrees=True).as_matrix()
    turns = Rotation.create_group("O").as_matrix()
    for directions in [*turns, *-turns, *(turns @ tilt), *(-turns @ tilt)]:
        places = np.stack(np.indices(SHAPE), -1) * np.divide(FOV, SHAPE) @ directions
        layout = view(normal, SHAPE, FOV, directions)
        picture = np.stack([layout.central_plane(places[..., n]) for n in range(3)], -1)
        right, down = picture[0, 1] - picture[0, 0], picture[1, 0] - picture[0, 0]
        steps = {"right": right, "bottom": down, "left": -right, "top": -down}
        for edge, step in steps.items():
            nearest = sorted(TOWARDS, key=lambda letter: -TOWARDS[letter] @ step)
            assert "".join(nearest).startswith(layout.letters[edge])
        plane, _, oblique = layout.name.partition(",")
        assert layout.letters["right"][0] + layout.letters["bottom"][0] == RIGHT_AND_BOTTOM[plane]
        assert bool(oblique) == (np.abs(directions).max() < 0.9999)
        height, width = np.linalg.norm([down, right], axis=1) * picture.shape[:2]
        assert layout.aspect == pytest.approx(width / height)


def test_an_oblique_plane_states_its_tilt_and_has_two_letters():
    layout = view(0, SHAPE, FOV, Rotation.from_euler("x", 30, degrees=True).as_matrix()[::-1])
    assert layout.name == "Axial, oblique by 30°"
    assert layout.letters == {"top": "AH", "right": "L", "bottom": "PF", "left": "R"}


def test_a_scan_without_directions_gets_no_letters(tmp_path):
    scan = facing(as_siemens(cartesian((20, 16), calibration=12)), *np.zeros((3, 3)))
    image = simulated(scan, tmp_path).images[IMAGE]
    unmarked = {name: value for name, value in image.meta.items() if name != "PICO_Directions"}
    for one in (image, replace(image, meta=unmarked)):
        (layout,) = views_of(one)
        assert layout.name == "Orientation unknown" and not layout.letters
        assert np.array_equal(layout.central_plane(one.pixels), one.pixels[0])


def test_a_static_picture_of_a_volume_has_three_rows(tmp_path):
    frame = simulated(cartesian((8, 20, 16), calibration=12), tmp_path)
    flat = {s: replace(image, pixels=image.pixels[:1]) for s, image in frame.images.items()}
    pictures = (frames_png({"": one}) for one in (frame, replace(frame, images=flat)))
    three, one = (len(imread(io.BytesIO(picture))) for picture in pictures)
    assert three == pytest.approx(3 * one, abs=3)


@pytest.mark.parametrize("form", ["float", "scanner"])
def test_a_sagittal_scan_looks_like_the_scanners_own_image(shared, tmp_path, form):
    frame = frame_of(shared / "siemens/sagittal.h5", tmp_path, f"--set=output.format={form}")
    (layout,) = views_of(frame.images[IMAGE])
    assert layout.letters == {"top": "H", "right": "P", "bottom": "F", "left": "A"}
    ours = layout.central_plane(frame.images[IMAGE].pixels)

    # From our top left corner, go to the feet and to the back in the scanner's image.
    image = read_file(tmp_path / "out.h5").series(IMAGE.index)[0]
    corner = [layout.central_plane(voxel_positions(image)[..., n])[0, 0] for n in range(3)]
    steps = np.stack(np.indices(ours.shape), -1) * image.field_of_view[0] / len(ours)
    places = (corner + steps @ [TOWARDS["F"], TOWARDS["P"]]).reshape(-1, 3)
    own = nibabel.load(shared / "siemens/sagittal_scanner.nii")
    indices = nibabel.affines.apply_affine(np.linalg.inv(own.affine), places * [-1, -1, 1])
    theirs = map_coordinates(own.get_fdata(), indices.T[:2], order=1, mode="nearest")
    assert np.corrcoef(ours.ravel(), theirs)[0, 1] > 0.995
