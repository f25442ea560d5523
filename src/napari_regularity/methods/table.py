"""The table of methods."""

from napari_regularity.methods import signature
from napari_regularity.methods.base import Method
from napari_regularity.methods.paper import potts, smooth, tv, tvw

METHODS: dict[str, Method] = {
    "smooth": smooth.METHOD,
    "tv": tv.METHOD,
    "tvw": tvw.METHOD,
    "potts": potts.METHOD,
    "signature": signature.METHOD,
}
