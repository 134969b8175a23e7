"""Small-area estimation: each cluster's best predictor, its error, and inference on all of them at once."""

from ._eblup import Eblup, eblup

__all__ = ["Eblup", "eblup"]
