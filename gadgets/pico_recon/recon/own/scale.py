"""Whether a method's image has the scale of the data.

g compares the image's noise with that of a reference in the data's units. So an image that is
twice as bright as the data say has twice the g. Its SNR is right all the same.
"""

import torch
from torch import Tensor

from ...base.arrays import inner
from ...base.notices import Code, Notice, Notices
from ..coil_fit import Fit

# Regularisation shrinks an image, and SENSE warns below the first share too. Nothing enlarges one
# by more than its noise, and the second value is twice the error that maps may have in level.
_LEAST, _MOST = 0.8, 1.1


def scale_warnings(name: str, image: Tensor, fit: Fit) -> Notices:
    """`image` is (z, y, x). A magnitude, or another phase convention, is no fault."""
    encoding, x = fit.model.solver.encoding, image[None, None]
    both = torch.cat([x, x.abs() * torch.sgn(fit.solution.images)])
    along_data = (both.conj() * fit.rhs).flatten(1).sum(1).abs()
    size = inner(both, encoding.normal(both)).flatten()
    # Times along_data / size, an image fits the data best, and explains along_data² / size of them.
    better = int((along_data / size.sqrt()).nan_to_num(0).argmax())
    scale = float((size / along_data)[better].nan_to_num(0))
    if _LEAST <= scale <= _MOST:
        return ()
    text = (
        f"the image of the method {name} has {scale:.3g} times the scale that fits the data, so g "
        "is meaningless, and the noise map is in that image's units; return an image for which "
        "encoding.forward(image) fits kspace (bart pics needs -S)"
    )
    return (Notice(Code.METHOD_SCALE, text),)
