"""The Python API: from a raw file's frames, or from arrays, to an image and its maps."""

from .arrays import covariance_matrix
from .fitted import fit, propagate
from .functions import read, reconstruct
from .prediction import predict
from .result import Map, Result

__all__ = [
    "Map",
    "Result",
    "covariance_matrix",
    "fit",
    "predict",
    "propagate",
    "read",
    "reconstruct",
]
