"""Scenes that GDAL reads, through rasterio, which is optional."""

import importlib.util
import math
import warnings
from collections.abc import Iterator, Sequence
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass, replace
from functools import partial
from pathlib import Path
from types import ModuleType
from typing import Any

import dask.array as da
import numpy as np
import tifffile

from napari_regularity.files.image import Entry, ImageFile, distinct, library
from napari_regularity.files.layout import arranged, hide_alpha_unless_data
from napari_regularity.files.pixels import Box, BoxedPixels
from napari_regularity.files.sidecars import needs_gdal, projection_files
from napari_regularity.images.geometry import Axis, Georeference, Grid, unit_name

# Pixel scale, tie points, transformation, the three GeoKey tables, and rational polynomials.
GEO_TAGS = (33550, 33922, 34264, 34735, 34736, 34737, 50844)
_GDAL_METADATA = 42112

Scene = Any  # a dataset of rasterio, which has no types


def rasterio(kind: str = "GeoTIFF") -> ModuleType:
    return library("rasterio", "geo", kind)


def is_for_gdal(path: Path, tiff: tifffile.TiffFile) -> bool:
    """Whether a TIFF has a place on the map, or a mask that only GDAL knows."""
    page = tiff.pages.first
    if any(code in page.tags for code in GEO_TAGS) or needs_gdal(path):
        return True
    stated = page.tags.valueof(_GDAL_METADATA, "")
    if "NODATA_VALUES" in stated or any(series.keyframe.is_mask for series in tiff.series):
        return True
    return 'role="description"' in stated and importlib.util.find_spec("rasterio") is not None


def is_geotiff(path: Path) -> bool:
    """Whether a file is a TIFF with a place on the map. Quick, and needs no rasterio."""
    try:
        with tifffile.TiffFile(path) as tiff:
            return any(code in tiff.pages.first.tags for code in GEO_TAGS) or needs_gdal(path)
    except Exception:  # whatever is wrong with it, it is not a GeoTIFF that we can read
        return False


@dataclass(frozen=True)
class Dataset:
    """What GDAL can open. Each read opens it anew: handles hoard blocks, and fail in threads."""

    name: str
    driver: str | None
    overview: int | None = None
    onto: tuple[tuple[float, ...], int, int] | None = None  # a transform, rows and columns

    @contextmanager
    def opened(self) -> Iterator[Scene]:
        gdal = rasterio("A georeferenced image")
        options = {} if self.overview is None else {"overview_level": self.overview}
        with ExitStack() as stack:
            _expect_plain_images(gdal)
            scene = stack.enter_context(gdal.open(self.name, driver=self.driver, **options))
            if self.onto:
                transform, height, width = self.onto
                grid = {"transform": gdal.Affine(*transform), "height": height, "width": width}
                method = gdal.enums.Resampling.bilinear
                scene = stack.enter_context(gdal.vrt.WarpedVRT(scene, resampling=method, **grid))
            yield scene

    def pixels(self, *, masks: bool = False) -> BoxedPixels:
        """As (bands, rows, columns)."""
        with self.opened() as scene:
            kinds = [kind.replace("complex_int16", "complex64") for kind in scene.dtypes]
            dtype = np.dtype(np.uint8) if masks else np.result_type(*kinds)
            shape, chunks = (scene.count, *scene.shape), (1, *scene.block_shapes[0])
        return BoxedPixels(shape, dtype, chunks, partial(self._read, masks, dtype))

    def _read(self, masks: bool, dtype: np.dtype, box: Box) -> np.ndarray:
        bands = list(range(box[0].start + 1, box[0].stop + 1))
        window = tuple((part.start, part.stop) for part in box[1:])
        with self.opened() as scene:
            if masks:
                return scene.read_masks(bands, window=window)
            if len(set(scene.dtypes)) == 1:
                return scene.read(bands, window=window)
            return np.stack([scene.read(band, window=window) for band in bands], dtype=dtype)


def _expect_plain_images(gdal: ModuleType) -> None:
    # Not catch_warnings, which is not safe in threads.
    warnings.filterwarnings(
        "ignore", category=gdal.errors.NotGeoreferencedWarning, module="rasterio"
    )


def geotiff_images(path: Path) -> Iterator[Entry]:
    rasterio()
    whole = Dataset(str(path), "GTiff")
    with whole.opened() as scene:
        pages = [Dataset(name, "GTiff") for name in scene.subdatasets] or [whole]
    for page, name in zip(pages, distinct([""] * len(pages)), strict=True):
        yield Entry(partial(describe_scene, path, page), name)


def vrt_images(path: Path, channel_axis: int | None) -> Iterator[Entry]:
    rasterio("VRT")
    dataset = Dataset(str(path), "VRT")
    with dataset.opened() as scene:
        sources = tuple(file for file in map(Path, scene.files[1:]) if file.is_file())
    yield Entry(partial(describe_scene, path, dataset), needs=sources)


def describe_scene(path: Path, dataset: Dataset) -> ImageFile:
    with dataset.opened() as scene:
        roles = [role.name for role in scene.colorinterp]
        overviews = range(len(scene.overviews(1)))
        image = arranged(
            path,
            "geotiff",
            [replace(dataset, overview=level).pixels() for level in (None, *overviews)],
            [Axis("c"), Axis("y"), Axis("x")],
            channel_names=scene.descriptions,
            rgb=[role for role in roles if role != "alpha"] == ["red", "green", "blue"],
            squeeze=True,
        )
        image = placed(image, dataset, scene)
        if roles == ["palette"]:
            colors = scene.colormap(1)
            palette = np.array([colors[n][:3] for n in sorted(colors)], np.uint8)
            tags = scene.tags(1).items()
            names = {int(k[6:]): v for k, v in tags if k.startswith("CLASS_") and k[6:].isdigit()}
            return replace(image, palette=palette, class_names=names)
    if "alpha" in roles[1:]:
        image = hide_alpha_unless_data(image, roles.index("alpha"))
    if image.rgb:
        levels = tuple(level.transpose(1, 2, 0) for level in image.levels)
        return replace(image, levels=levels, channel_axis=2)
    return image


def placed(image: ImageFile, dataset: Dataset, scene: Scene) -> ImageFile:
    """With the place on the map and the missing pixels that GDAL finds."""
    flags = {flag.name for flag in scene.mask_flag_enums[0]}
    nodata = scene.nodata
    if ("per_dataset" in flags and "alpha" not in flags) or len(
        set(map(repr, scene.nodatavals))
    ) > 1:
        masks = arranged(
            image.path, image.format, [dataset.pixels(masks=True)], [*map(Axis, "cyx")]
        )
        used = masks.data[:1] if "per_dataset" in flags else masks.data
        image, nodata = image.hiding(da.all(used > 0, axis=0)), None
    grid = grid_of(scene, image.path, image.grid.axes[:-2])
    return replace(image, grid=grid or image.grid, nodata=nodata, notes=() if grid else image.notes)


def grid_of(scene: Scene, path: Path, stack: Sequence[Axis], crs: Any = None) -> Grid | None:
    """None if the scene has no place. `crs` serves if it states none."""
    points, points_crs = scene.gcps
    crs = scene.crs or points_crs or crs
    transform = None if scene.transform.is_identity else tuple(scene.transform)[:6]
    if transform and not crs and (beside := projection_files(path)):
        # ArcGIS puts one beside a world file, but GDAL reads it for few formats.
        crs = rasterio().crs.CRS.from_user_input(beside[0].read_text(errors="replace").strip())
    if not (crs or transform or points or scene.rpcs):
        return None
    georeference = Georeference(
        crs.to_wkt() if crs else None,
        transform,
        tuple((point.row, point.col, point.x, point.y, point.z) for point in points),
        scene.rpcs.to_dict() if scene.rpcs else None,
    )
    if transform is None:
        return Grid((*stack, Axis("y"), Axis("x")), georeference)
    unit = unit_name(crs.units_factor[0]) if crs else None
    a, b, _, d, e, _ = transform
    plane = Axis("y", math.hypot(b, e), unit), Axis("x", math.hypot(a, d), unit)
    return Grid((*stack, *plane), georeference)
