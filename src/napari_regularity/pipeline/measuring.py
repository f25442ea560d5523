"""The function that measures any labels."""

from collections.abc import Sequence

import numpy as np
from numpy.typing import ArrayLike

from napari_regularity.arrays import ImageLike
from napari_regularity.doubts import warn_of
from napari_regularity.estimation.settings import Scales
from napari_regularity.pipeline.objects import MeasureSettings, measure_objects


def measure(
    image: ImageLike,
    labels: ImageLike | Sequence[ArrayLike],
    spacing: ArrayLike | None = None,
    mask: ImageLike | None = None,
    channel_axis: int | None = None,
    correct: bool = False,
    *,
    noise: float | None = None,
    channel: int | None = None,
    per_channel: bool = False,
    per_plane: bool = False,
    wavelet: str = "db2",
    scales: Scales = (1, 3),
) -> dict[str, np.ndarray]:
    """The size, place, exponent h and intermittency c2 of each labelled object.

    h is the slope of the mean log wavelet amplitude against the scale. c2 is 0 where the texture is
    even, and negative where its roughness comes in bursts. Both use only the coefficients that lie
    wholly inside an object, so its outline and its neighbours do not count.

    Parameters
    ----------
    image, mask, channel_axis, channel, wavelet
        As for `estimate_regularity`. Dask and Zarr arrays are read tile by tile.
    labels
        Whole numbers of the image's shape, 0 for the background; one plane of them serves a whole
        stack. Or a list of polygons, each an array of (row, column) vertices as in a Shapes layer,
        which are labelled from 1 and may overlap.
    spacing
        The size of a pixel: a number, two, or one for each axis but the channels'. It scales the
        areas and centroids. h and c2 are measured in pixels.
    correct
        Fit the camera's noise and blur together with h, in objects of about 64 pixels a side and
        more. Where the model does not fit, h is left as it is, with a note and a warning.
    noise
        With `correct`: the standard deviation of the noise in the image's units, if it is known.
    per_channel
        Add the columns of each channel, as ``h_ch0``, ``c2_ch0`` and so on.
    per_plane
        Give a row for each plane and label, and a column ``plane``. Otherwise a label is one object
        through the stack, and its ``area`` is a volume. With four axes, TZYX, each time point has
        its own rows, and a column ``t`` counts them.
    scales
        The first three are used, or two in an object under about 48 pixels a side.

    Returns
    -------
    A dict of columns, with a row for each label but 0 in rising order: ``label``, ``area`` (less
    what `mask` leaves out), ``centroid-0`` and so on for each axis, ``h`` and ``c2`` with their
    95 % intervals ``h_low``, ``h_high``, ``c2_low`` and ``c2_high``, the ``coarsest_scale`` in h,
    and a ``note`` that says why a value is NaN or means little. `correct` adds ``h_uncorrected``,
    ``noise`` in the image's units, and ``blur``, a Gaussian's σ in pixels.

    Warns
    -----
    RegularityWarning
        Of noise that lowers h by more than 0.1, scales that are too fine, and a failed correction.

    Examples
    --------
    >>> labels = phantom("ellipse", (512, 512))
    >>> table = measure(synthesize(np.array([0.5, 0.7])[labels - 1], seed=0), labels)
    >>> table["h"].round(1)
    array([0.5, 0.7])
    """
    settings = MeasureSettings(
        wavelet=wavelet, scales=scales, channel=channel, correct=correct, noise=noise,
        per_channel=per_channel, per_plane=per_plane,
    )  # fmt: skip
    found = measure_objects(
        image, labels, settings, spacing=spacing, mask=mask, channel_axis=channel_axis
    )
    warn_of(found.doubts)
    return found.table
