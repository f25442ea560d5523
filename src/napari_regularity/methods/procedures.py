"""What each method does, in a sentence for a paper."""

from napari_regularity.methods.table import Method

SOLVER = "(Chambolle and Pock, 2011)"
_HOW = {
    "smooth": "The map of h was blurred with a Gaussian and thresholded",
    "tv": f"The map of h was denoised by total variation {SOLVER} and thresholded",
    "tvw": "The map of h was estimated jointly with its regression weights under a "
    f"total-variation penalty {SOLVER}, and thresholded",
    "potts": f"Labels were found from the map of h under a relaxed Potts model {SOLVER}",
    "signature": "Classes were modelled on the log wavelet energies of all scales, orientations "
    f"and channels, and labels found under a relaxed Potts model {SOLVER}",
    "multifractal": "The local spread of the finest log wavelet amplitude, which grows with the "
    f"intermittency -c2, was denoised by total variation {SOLVER} and thresholded",
    "clusters": "Local colour or fine contrast was clustered by k-means, and labels found under a "
    f"relaxed Potts model {SOLVER}",
    "trained": "A classifier was trained on features of the painted pixels, and labels found from "
    f"its costs under a relaxed Potts model {SOLVER}",
}


def procedure_of(method: Method) -> str:
    return _HOW.get(method.name, f"Labels were found ({method.summary})")
