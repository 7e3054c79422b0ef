"""A user's function of (kspace, encoding), as an operator on a frame's samples.

It gets tensors, with torch's gradients off, since a network's graph can take gigabytes. A function
whose error shows that it was written for arrays, or takes gradients itself, is called again so.
"""

from collections.abc import Callable
from typing import Any

import numpy as np
import torch
from torch import Tensor

from ...base.errors import InputError, describe
from ...encoding.coil_encoding import Encoding
from .encoding import MethodEncoding


class OnSamples:
    """From data (coil, sample) to a complex64 image (z, y, x)."""

    def __init__(self, function: Callable[[Any, Any], object], encoding: Encoding) -> None:
        self._function, self._encoding = function, encoding
        self._theirs = MethodEncoding(encoding)
        self._has_worked = self._takes_arrays = self._takes_gradients = False

    def __call__(self, data: Tensor) -> Tensor:
        image = self._call(data) if self._has_worked else self._first_call(data)
        self._has_worked = True
        return self._checked(image)

    def _first_call(self, data: Tensor) -> object:
        try:
            return self._call(data)
        except RuntimeError as error:
            if "does not require grad" not in str(error):
                raise
            self._takes_gradients = True
            return self._call(data)
        except (TypeError, AttributeError) as error:  # also NumPy's, for a tensor on a GPU
            self._takes_arrays = True
            try:
                return self._call(data)
            except Exception as second:
                if describe(second) == describe(error):
                    raise error from None
                text = f"with tensors, {describe(error)}; with arrays, {describe(second)}"
                raise InputError(text) from second

    def _call(self, data: Tensor) -> object:
        kspace = self._theirs._for_a_call(data, self._takes_arrays)
        with torch.set_grad_enabled(self._takes_gradients or torch.is_grad_enabled()):
            return self._function(kspace, self._theirs)

    def _checked(self, image: object) -> Tensor:
        grid = self._encoding.sampling.shape
        if isinstance(image, np.ndarray):
            image = torch.from_numpy(image.astype(np.complex64))
        if not isinstance(image, Tensor):
            raise InputError(f"it returned {type(image).__name__}, and no tensor or array")
        if [n for n in image.shape if n != 1] != [n for n in grid if n != 1]:
            shape = grid[1:] if grid[0] == 1 else grid
            raise InputError(f"its image has the shape {tuple(image.shape)}, and not {shape}")
        # A copy, since a function may write its next image into the same memory.
        image = image.to(self._encoding.compute.device, torch.complex64, copy=True).resolve_conj()
        if not image.isfinite().all():
            raise InputError("its image holds NaN or infinite values")
        return image.reshape(grid)
