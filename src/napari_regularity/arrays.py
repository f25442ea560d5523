"""The kinds of array that pass through the package."""

from typing import TypeAlias

import dask.array as da
import numpy as np
from numpy.typing import ArrayLike

Array: TypeAlias = np.ndarray | da.Array  # in memory, or lazy
ImageLike: TypeAlias = ArrayLike | da.Array  # what a user may pass; Zarr and xarray are ArrayLike
