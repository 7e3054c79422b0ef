"""The arrays in ../shared/scans as ISMRMRD scans."""

import ismrmrd
import numpy as np
import scipy.io
from benchmarks.bart import read_cfl

from pico_recon.simulate.scans import RawScan, acquisition, cartesian_scan, trajectory_scan


def radial_heart(shared):
    content = scipy.io.loadmat(shared / "scans/radial_heart.mat")
    k = content["k"].T
    return trajectory_scan(content["rawdata"].T, np.stack([k.imag, k.real], axis=-1), (256, 256))


def brain(shared, name, **sampling):
    kspace = read_cfl(shared / f"scans/brain_{name}.cfl")
    return cartesian_scan(kspace, **sampling)


def phantom_and_noise(shared):
    content = scipy.io.loadmat(shared / "scans/phantom_and_noise.mat")
    scan = cartesian_scan(content["S"].T)
    noise = [acquisition(line) for line in content["N"].transpose(1, 2, 0)]
    for readout in noise:
        readout.set_flag(ismrmrd.ACQ_IS_NOISE_MEASUREMENT)
    scan.header.acquisitionSystemInformation.relativeReceiverNoiseBandwidth = None
    return RawScan(scan.header, noise + scan.acquisitions)
