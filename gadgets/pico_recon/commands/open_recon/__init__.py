"""`pico-recon open-recon`: make a Siemens Open Recon package from a saved container image."""

from .package import run

__all__ = ["run"]
