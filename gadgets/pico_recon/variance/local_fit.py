"""A linear smoother that keeps edges: least squares in overlapping windows (a guided filter).

    (K a)_k = Σ_n φ_n(k) h_kᵀ c_n,    c_n = argmin Σ_l φ_n(l) (a_l - h_lᵀ c)² + ridge

The windows φ_n are Gaussians on a grid of nodes n, and sum to 1 in every voxel. h_k holds a 1 and
the guides at voxel k. With no guides, K is a plain local average.
"""

import itertools

import torch
from torch import Tensor

_KERNEL_CUTOFF = 4  # standard deviations, where a Gaussian has fallen to 3e-4 of its peak
_NODE_SPACING = 1.5  # standard deviations; at this spacing the windows leave no visible ripple
# A guide whose spread in a window is below the square root of this counts as constant there.
_RIDGE = 1e-3
_EMPTY_WINDOW = 1e-6  # voxels, which keeps the fit of a window outside the support finite


class LocalFit:
    """K for windows of standard deviation `width` voxels, over the `support` (z, y, x).

    `guides` (guide, z, y, x) have a spread of about 1. `diagonal` (z, y, x) is K_kk. With
    `by_slice`, each window lies in one slice.
    """

    def __init__(
        self, guides: Tensor, support: Tensor, width: float, by_slice: bool = False
    ) -> None:
        self._regressors = [support.float(), *(guides * support)]
        self._windows = [_windows(size, width, support.device) for size in support.shape]
        if by_slice:
            self._windows[0] = torch.eye(len(support), device=support.device)
        count = len(self._regressors)
        pairs = list(itertools.combinations_with_replacement(range(count), 2))
        nodes = [len(window) for window in self._windows]
        gram = guides.new_empty((*nodes, count, count), dtype=torch.float64)
        for i, j in pairs:
            product = self._regressors[i] * self._regressors[j]
            gram[..., i, j] = gram[..., j, i] = _transformed(product, self._windows)
        diagonal = gram.diagonal(dim1=-2, dim2=-1)
        diagonal[..., 1:] += _RIDGE * diagonal[..., :1]
        diagonal += _EMPTY_WINDOW
        self._inverse = (1 / gram if count == 1 else torch.linalg.inv_ex(gram).inverse).float()
        squared = [window.T**2 for window in self._windows]
        self.diagonal = torch.zeros_like(self._regressors[0])
        for i, j in pairs:
            term = self._regressors[i] * self._regressors[j] * (1 if i == j else 2)
            self.diagonal += term * _transformed(self._inverse[..., i, j], squared)

    def __call__(self, values: Tensor) -> Tensor:
        """K · values, for (..., z, y, x)."""
        sums = [_transformed(values * regressor, self._windows) for regressor in self._regressors]
        coefficients = (self._inverse * torch.stack(sums, -1)[..., None, :]).sum(-1)
        transposed = [window.T for window in self._windows]
        result = torch.zeros_like(values)
        for regressor, coefficient in zip(self._regressors, coefficients.unbind(-1), strict=True):
            result.addcmul_(regressor, _transformed(coefficient, transposed))
        return result


def gaussian_blur(values: Tensor, width: float, by_slice: bool) -> Tensor:
    """`values` (z, y, x), taken as 0 beyond the grid, blurred by `width` voxels."""
    kernels = []
    for size in values.shape:
        voxels = torch.arange(size, device=values.device)
        kernel = _gaussian((voxels[:, None] - voxels) / width)
        kernels.append(kernel / kernel[size // 2].sum())
    if by_slice:
        kernels[0] = torch.eye(len(values), device=values.device)
    return _transformed(values, kernels)


def _gaussian(distance: Tensor) -> Tensor:
    near = distance.clamp(-_KERNEL_CUTOFF, _KERNEL_CUTOFF)  # exp is slow where it underflows
    values: Tensor = torch.exp(-0.5 * near**2) * (near == distance)
    return values


def _windows(size: int, width: float, device: torch.device) -> Tensor:
    """φ along one axis, (node, voxel). Its columns sum to 1."""
    count = min(size, round((size - 1) / (_NODE_SPACING * width)) + 1)
    nodes = torch.linspace(0, size - 1, count, device=device)
    windows = _gaussian((nodes[:, None] - torch.arange(size, device=device)) / width)
    normalised: Tensor = windows / windows.sum(0)
    return normalised


def _transformed(values: Tensor, matrices: list[Tensor]) -> Tensor:
    """`values` (..., z, y, x) with one matrix applied along each axis."""
    along_z, along_y, along_x = matrices
    values = along_y @ (values @ along_x.T)
    if along_z.shape == (1, 1):
        return values
    planes: Tensor = (along_z @ values.flatten(-2)).unflatten(-1, values.shape[-2:])
    return planes
