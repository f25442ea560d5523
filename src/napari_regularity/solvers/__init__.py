"""Convex problems on plain arrays. Nothing here knows of textures."""

from napari_regularity.solvers.tv import denoise_tv

__all__ = ["denoise_tv"]
