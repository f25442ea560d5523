"""Everything that needs rasterio, which is optional: reading scenes, and encoding their place."""

import io
import math
import warnings
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
import tifffile

from napari_regularity.files.image import (
    ImageFile,
    UnreadableImage,
    apply_palette,
    chunked,
    hide_alpha,
)
from napari_regularity.images.geometry import Axis, Georeference, Grid, unit_name

# Pixel scale, tie points, transformation, the three GeoKey tables, and rational polynomials.
_GEO_TAGS = (33550, 33922, 34264, 34735, 34736, 34737, 50844)
_WORLD_FILES = (".tfw", ".tifw", ".wld", ".TFW")
_INSTALL = 'GeoTIFF needs rasterio. Install it with: pip install "napari-regularity[geo]"'


def is_georeferenced(path: Path, page: Any) -> bool:
    return any(code in page.tags for code in _GEO_TAGS) or any(
        path.with_suffix(suffix).is_file() for suffix in _WORLD_FILES
    )


def is_geotiff(path: Path) -> bool:
    """Whether a file is a TIFF with a place on the map. Quick, and needs no rasterio."""
    try:
        with tifffile.TiffFile(path) as tiff:
            return is_georeferenced(Path(path), tiff.pages.first)
    except Exception:  # whatever is wrong with it, it is not a GeoTIFF that we can read
        return False


def _rasterio() -> Any:
    try:
        import rasterio
    except ImportError as error:
        raise ImportError(_INSTALL) from error
    return rasterio


def read_geotiff(path: Path) -> ImageFile:
    try:
        rasterio = _rasterio()
    except ImportError:
        raise UnreadableImage(_INSTALL) from None
    with rasterio.open(path, driver="GTiff") as scene:
        roles = [role.name for role in scene.colorinterp]
        rgb = [role for role in roles if role != "alpha"] == ["red", "green", "blue"]
        axis = None if scene.count == 1 else 2 if rgb else 0
        overviews = range(len(scene.overviews(1)))
        levels = tuple(_layer(path, level, axis) for level in (None, *overviews))
        has_mask_band = [flag.name for flag in scene.mask_flag_enums[0]] == ["per_dataset"]
        image = ImageFile(
            path,
            "geotiff",
            levels,
            _grid(scene),
            axis,
            rgb=rgb,
            visible=_layer(path, None, None, is_mask=True) > 0 if has_mask_band else None,
            nodata=scene.nodata,
            notes=("Only the first of its images was read.",) if scene.subdatasets else (),
        )
        if roles == ["palette"]:
            colors = scene.colormap(1)
            return apply_palette(image, np.array([colors[n][:3] for n in sorted(colors)], np.uint8))
        return hide_alpha(image, roles.index("alpha")) if "alpha" in roles[1:] else image


def _grid(scene: Any) -> Grid:
    points, points_crs = scene.gcps
    crs = scene.crs or points_crs
    transform = None if scene.transform.is_identity else tuple(scene.transform)[:6]
    georeference = Georeference(
        crs.to_wkt() if crs else None,
        transform,
        tuple((point.row, point.col, point.x, point.y, point.z) for point in points),
        scene.rpcs.to_dict() if scene.rpcs else None,
    )
    if transform is None:
        return Grid(Grid.plain(2).axes, georeference)
    unit = unit_name(crs.units_factor[0]) if crs else None
    a, b, _, d, e, _ = transform
    return Grid(
        (Axis("y", math.hypot(b, e), unit), Axis("x", math.hypot(a, d), unit)), georeference
    )


def _open(path: Path, overview: int | None) -> Any:
    options = {} if overview is None else {"overview_level": overview}
    return _rasterio().open(path, driver="GTiff", **options)


def _layer(path: Path, overview: int | None, axis: int | None, *, is_mask: bool = False) -> Any:
    """The bands of one level as a Dask array, with the bands on `axis`."""
    with _open(path, overview) as scene:
        shape = (1 if is_mask else scene.count, *scene.shape)
        dtype = np.dtype("uint8" if is_mask else scene.dtypes[0].replace("complex_int16", "c8"))
        stored = (1, *scene.block_shapes[0])
    bands = chunked(_Bands(path, overview, is_mask, shape, dtype), stored, 0)
    return bands[0] if axis is None else np.moveaxis(bands, 0, axis)


@dataclass(frozen=True)
class _Bands:
    """Each read opens the file anew: handles are not thread-safe, and they hoard blocks."""

    path: Path
    overview: int | None
    is_mask: bool
    shape: tuple[int, ...]
    dtype: np.dtype
    ndim = 3

    def __getitem__(self, index: tuple[Any, ...]) -> np.ndarray:
        bands, *plane = (*index, slice(None), slice(None))[:3]
        wanted = [np.arange(n)[part] for part, n in zip(plane, self.shape[1:], strict=True)]
        window = tuple((int(at.min()), int(at.max()) + 1) if at.size else (0, 1) for at in wanted)
        with _open(self.path, self.overview) as scene:
            if self.is_mask:
                block = scene.read_masks([1], window=window)
            else:
                block = scene.read(window=window)
        inside = (
            0 if not at.ndim else slice(None, None, part.step) if at.size else slice(0)
            for part, at in zip(plane, wanted, strict=True)
        )
        return block[(bands, *inside)]


def geotiff_tags(georeference: Georeference) -> list[tuple[Any, ...]]:
    """The TIFF tags in which GDAL states this place, for tifffile to write.

    GDAL itself does not write the results, since it can close a file on a full disk in silence.
    """
    rasterio = _rasterio()
    place: dict[str, Any] = {"crs": georeference.crs}
    if georeference.transform:
        place["transform"] = rasterio.Affine(*georeference.transform[:6])
    if georeference.gcps:
        place["gcps"] = [rasterio.control.GroundControlPoint(*p) for p in georeference.gcps]
    if georeference.rpcs:
        place["rpcs"] = rasterio.rpc.RPC(**georeference.rpcs)
    with rasterio.MemoryFile() as memory, warnings.catch_warnings():
        warnings.simplefilter("ignore", rasterio.errors.NotGeoreferencedWarning)
        memory.open(driver="GTiff", width=1, height=1, count=1, dtype="uint8", **place).close()
        content = memory.read()
    with tifffile.TiffFile(io.BytesIO(content)) as tiff:
        return [tag.astuple() for tag in tiff.pages.first.tags if tag.code in _GEO_TAGS]


def crs_name(crs: str) -> str:
    """How GeoJSON names a coordinate system for GDAL and QGIS: by its code, or else in full."""
    authority = _rasterio().crs.CRS.from_user_input(crs).to_authority(confidence_threshold=100)
    return "urn:ogc:def:crs:{}::{}".format(*authority) if authority else crs
