"""The arrays in ../shared/scans as ISMRMRD scans."""

import numpy as np
import scipy.io

from pico_recon.simulate.scans import cartesian_scan, trajectory_scan


def ge_spiral(shared, step=1):
    content = scipy.io.loadmat(shared / "scans/ge_spiral.mat")
    k, weights = content["k"].T[::step], content["w"].T[::step]
    trajectory = np.stack([k.imag, k.real, weights], axis=-1)
    return trajectory_scan(content["data"].T[:, ::step], trajectory, (260, 360))


def radial_heart(shared):
    content = scipy.io.loadmat(shared / "scans/radial_heart.mat")
    k = content["k"].T
    return trajectory_scan(content["rawdata"].T, np.stack([k.imag, k.real], axis=-1), (256, 256))


def cfl(path):
    """(coil, y, x) from BART's format."""
    sizes = [int(n) for n in path.with_suffix(".hdr").read_text().splitlines()[1].split()]
    return np.fromfile(path, np.complex64).reshape(sizes[::-1]).squeeze().transpose(0, 2, 1)


def brain(shared, name, **sampling):
    return cartesian_scan(cfl(shared / f"scans/brain_{name}.cfl"), **sampling)


def brain_poisson(shared):
    return cartesian_scan(np.load(shared / "scans/brain_poisson.npy"))
