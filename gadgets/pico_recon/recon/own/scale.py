"""Whether a method's image has the scale of the data.

g compares the image's noise with that of a reference in the data's units. So an image that is
twice as bright as the data say has twice the g. Its SNR is right all the same.
"""

from dataclasses import dataclass

import torch
from torch import Tensor

from ...base.arrays import inner
from ...base.notices import Code, Notice, Notices
from ..coil_fit import Fit

# Regularisation shrinks an image, and SENSE warns below the first share too. Nothing enlarges one
# by more than its noise, and the second value is twice the error that maps may have in level.
_LEAST, _MOST = 0.8, 1.1


@dataclass(frozen=True)
class Scale:
    """How a method's images differ from those that fit the data. A phase is no fault."""

    factor: float
    turn: complex  # of modulus 1, which undoes a constant phase
    phase: Tensor | None  # (z, y, x) on the host: the object's, if the images lack it

    @classmethod
    def of(cls, image: Tensor, fit: Fit) -> "Scale":
        """`image` is (z, y, x)."""
        encoding, x, phase = fit.model.solver.encoding, image[None, None], fit.solution.images.sgn()
        both = torch.cat([x, x.abs() * phase])
        along_data = (both.conj() * fit.rhs).flatten(1).sum(1)
        size = inner(both, encoding.normal(both)).flatten()
        # Times along_data / size, an image fits the data best, and explains |along_data|² / size.
        better = int((along_data.abs() / size.sqrt()).nan_to_num(0).argmax())
        factor = float((size / along_data.abs())[better].nan_to_num(0))
        return cls(factor, complex(along_data[better].sgn()), phase[0, 0].cpu() if better else None)

    @property
    def is_right(self) -> bool:
        return _LEAST <= self.factor <= _MOST

    def undone(self, image: Tensor) -> Tensor:
        """The image (z, y, x) whose `forward` fits the data."""
        if self.phase is not None:
            image = image.abs() * self.phase.to(image.device)
        return image * self.turn / (1 if self.is_right else self.factor or 1)

    def warnings(self, name: str) -> Notices:
        if self.is_right:
            return ()
        text = (
            f"the image of the method {name} has {self.factor:.3g} times the scale that fits the "
            "data, so g is meaningless, and the noise map is in that image's units; return an "
            "image for which encoding.forward(image) fits kspace (bart pics needs -S)"
        )
        return (Notice(Code.METHOD_SCALE, text),)
