"""Convex optimization on plain arrays: total variation, its relatives, and the Potts model."""

from napari_regularity.solvers.tv import denoise_tv

__all__ = ["denoise_tv"]
