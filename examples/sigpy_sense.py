"""sigpy's SENSE as a method, on a grid or along a trajectory.

pico-recon recon scan.h5 -o out.h5 --method examples/sigpy_sense.py:sense
"""

import sigpy.mri


def sense(kspace, encoding):
    maps = encoding.coil_maps.cpu().numpy()
    coord = None
    if encoding.trajectory is not None:
        # sigpy takes (ky, kx) in cycles per field of view.
        coord = encoding.trajectory.cpu().numpy()[:, ::-1] * maps.shape[1:]
    app = sigpy.mri.app.SenseRecon(
        kspace.cpu().numpy(), maps, lamda=0.03, coord=coord, max_iter=30, show_pbar=False
    )
    return app.run()
