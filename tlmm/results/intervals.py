"""The public path of `Bootstrap`."""

from tlmm.inference.bootstrap import Bootstrap

__all__ = ["Bootstrap"]
