"""ESPIRiT's second set of coil maps, for an object that folds into the field of view.

Where two parts of the object lie in one voxel, G(r) has two eigenvalues near 1. Only the plane of
those two eigenvectors is then smooth, and not each of them. So the second set is not interpolated:
it is found in every voxel, by the power method, as the leading eigenvector at right angles to the
first set.
"""

import torch
from torch import Tensor

from ..base.arrays import Array
from ..base.compute import Compute
from ..encoding.compression import principal_coils
from ..solvers.eigen import eigh
from .waves import aligned, at_positions, vector_length, waves

# Each step shrinks the error of the start by the ratio of the third eigenvalue to the second.
_POWER_ITERATIONS = 8


def second_set(
    taps: Tensor,
    first: Tensor,
    positions: list[Array],
    coarse_grid: list[Array],
    crop: float,
    compute: Compute,
) -> Tensor:
    """Maps like the `first` (coil, z, y, x): of norm 1 where their eigenvalue is above `crop`.

    `taps` are the Fourier terms of G(r). Its eigenvectors on the `coarse_grid` are the start.
    """
    coarse = at_positions(taps, coarse_grid)
    planes = torch.stack([eigh(operators)[1][..., -2:] for operators in coarse])
    near_z, near_y, near_x = (
        torch.from_numpy(abs(wanted[:, None] - known).argmin(1)).to(taps.device)
        for wanted, known in zip(positions, coarse_grid, strict=True)
    )
    wave_z, wave_y, wave_x = waves(positions, taps)
    second = torch.zeros_like(first)
    coils, depth, height, width = first.shape

    def fill(place: tuple[int, slice]) -> None:
        z, rows = place
        operators = torch.einsum("a,yb,abcij->ycij", wave_z[z], wave_y[rows], taps)
        operators = torch.einsum("xc,ycij->yxij", wave_x, operators).contiguous()
        taken = first[:, z, rows].permute(1, 2, 0)
        plane = planes[near_z[z : z + 1]][0][near_y[rows]][:, near_x]
        shares = (plane.conj() * taken[..., None]).sum(-2, keepdim=True).conj()
        vectors = plane[..., 0] * shares[..., 1] - plane[..., 1] * shares[..., 0]
        for _ in range(_POWER_ITERATIONS):
            vectors = (operators @ vectors[..., None])[..., 0]
            vectors -= taken * (taken.conj() * vectors).sum(-1, keepdim=True)
            eigenvalue = vector_length(vectors)
            vectors /= eigenvalue.clamp_min(torch.finfo().tiny)
        is_kept = (eigenvalue > crop) & taken.any(-1, keepdim=True)
        second[:, z, rows] = (vectors * is_kept).permute(2, 0, 1)

    groups = compute.groups(height, width * coils**2 * first.element_size())
    list(compute.map(fill, [(z, rows) for z in range(depth) for rows in groups]))
    if not second.any():
        return second
    anchor = principal_coils(second.flatten(1), 1)[0]
    return aligned(second.movedim(0, -1), anchor).movedim(-1, 0)
