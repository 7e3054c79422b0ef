"""How each sample sees the components of an image, and which images are made of them.

    b[c, j] = Σ_p values[p, j] · F(S[c, p] · x[p])[j],    output[o] = Σ_p mix[o, p] · x[p]

In a subspace, the components are the coefficients and the outputs are the frames.
"""

import itertools
from dataclasses import dataclass, replace

import numpy as np
import torch
from torch import Tensor

from ..base.arrays import Array, Shape, fingerprint
from ..base.lazy import lazy_property
from .interface import Sampling


@dataclass(frozen=True, eq=False)
class Basis:
    values: Array  # complex64 (component, sample)
    mix: Array  # (output, component)
    references: Array  # (output,): R σ_ref² of its g-factor, for σ² = 1 and a sensitivity of 1
    accelerations: tuple[float | None, ...]  # R of each output, where the samples lie on a grid

    @lazy_property
    def identity(self) -> bytes:
        return fingerprint(self.values, self.mix, self.references)

    def for_components(self) -> "Basis":
        """With the components as its outputs. Their reference is a fit to the outputs' own."""
        count = len(self.values)
        known = [one for one in self.accelerations if one]
        mean = len(known) / sum(1 / one for one in known) if known else None
        references = np.abs(np.linalg.pinv(self.mix)) ** 2 @ self.references
        return replace(
            self, mix=np.eye(count), references=references, accelerations=(mean,) * count
        )

    def kernels(self, sampling: Sampling, extent: Shape) -> tuple[Tensor, Tensor]:
        """As `Sampling.spectra`, between each two components: (component, component, z, y, x)."""
        count = len(self.values)
        entries: dict[tuple[int, int], tuple[Tensor, ...]] = {}
        for q, p in itertools.combinations_with_replacement(range(count), 2):
            factor = self.values[q].conj() * self.values[p]
            pair: tuple[Tensor, ...] = sampling.spectra(extent, factor.real)
            if p != q and factor.imag.any():
                imaginary = sampling.spectra(extent, factor.imag)
                pair = tuple(a + 1j * b for a, b in zip(pair, imaginary, strict=True))
            entries[q, p], entries[p, q] = pair, tuple(one.conj() for one in pair)

        def kernel(which: int) -> Tensor:
            spectra = torch.broadcast_tensors(*(entries[key][which] for key in sorted(entries)))
            return torch.stack(spectra).view(count, count, *spectra[0].shape)

        return kernel(0), kernel(1)
