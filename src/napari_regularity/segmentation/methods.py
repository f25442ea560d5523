"""The table of methods."""

from napari_regularity.segmentation import potts, signature, smooth, tv, tvw
from napari_regularity.segmentation.method import Method

METHODS: dict[str, Method] = {
    "smooth": smooth.METHOD,
    "tv": tv.METHOD,
    "tvw": tvw.METHOD,
    "potts": potts.METHOD,
    "signature": signature.METHOD,
}
