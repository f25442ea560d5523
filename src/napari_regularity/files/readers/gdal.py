"""Readers of the georeferenced scenes that GDAL opens, through the optional rasterio."""

import importlib.util
import math
import os
import re
import warnings
from collections import Counter, defaultdict
from collections.abc import Iterator, Mapping, Sequence
from contextlib import ExitStack, contextmanager, suppress
from dataclasses import dataclass, replace
from functools import partial
from pathlib import Path
from types import ModuleType
from typing import Any
from xml.etree import ElementTree

import dask.array as da
import numpy as np
import tifffile

from napari_regularity.files.image import (
    ImageEntry,
    ImageFile,
    UnreadableImageError,
    import_optional,
    unique_names,
)
from napari_regularity.files.layout import hide_alpha_unless_data, normalize_axes
from napari_regularity.files.pixels import Box, BoxedPixels
from napari_regularity.images.geometry import Axis, Georeference, Grid, unit_name

_AUX = ".aux.xml"
# Pixel scale, tie points, transformation, the three GeoKey tables, and rational polynomials.
GEO_TAGS = (33550, 33922, 34264, 34735, 34736, 34737, 50844)
_GDAL_METADATA = 42112
# Landsat's _B4 and Sentinel-2's _B8A_20m, STAC's common names, and radar's polarisations.
_COMMON = "coastal|blue|green|red|rededge\\d?|nir(?:0[89])?|swir(?:[12]|16|22)?|vv|vh|hh|hv"
_BAND = re.compile(
    rf"(?P<scene>.*[_.-]|)(?P<band>b(?:and)?_?\d\d?a?|{_COMMON})(?:_\d+m)?", re.IGNORECASE
)
_DRIVERS = {".tif": "GTiff", ".tiff": "GTiff", ".jp2": "JP2OpenJPEG"}
_BANDS = (Axis("c"), Axis("y"), Axis("x"))

PixelGrid = tuple[tuple[float, ...], int, int]  # a transform, rows and columns
Scene = Any  # a dataset of rasterio, which has no types


def world_files(path: Path) -> list[Path]:
    """Return an image's world files, as GDAL names them: a.tfw, a.tifw or a.wld for a.tif."""
    kind = path.suffix[1:]
    endings = [f".{kind[0]}{kind[-1]}w", f".{kind}w"] if kind else []
    return _existing(path, [path.stem + ending for ending in (*endings, ".wld")])


def projection_files(path: Path) -> list[Path]:
    """Return the ``.prj`` file beside an image, if there is one."""
    return _existing(path, [f"{path.stem}.prj"])


def sidecars(path: Path) -> list[Path]:
    """Return the files beside an image that change how it is read."""
    others = (".rpb", "_rpc.txt")
    aux = [
        file for file in _existing(path, [path.name + _AUX]) if read_aux_without_statistics(file)
    ]
    names = [f"{path.name}.msk", *(path.stem + ending for ending in others)]
    # MapInfo's, and not a table of measurements.
    tabs = [file for file in _existing(path, [f"{path.stem}.tab"]) if _starts_with(file, b"!table")]
    return [*world_files(path), *projection_files(path), *aux, *tabs, *_existing(path, names)]


def _starts_with(path: Path, start: bytes) -> bool:
    with path.open("rb") as file:
        return file.read(len(start)).lower() == start


def needs_gdal(path: Path) -> bool:
    """Return whether sidecars give the image a place, a mask or a scale, for GDAL to read."""
    stated = (
        b"<SRS",
        b"<GeoTransform",
        b"<GCPList",
        b"<NoDataValue",
        b"NODATA_VALUES",
        b"<Scale",
        b"<Offset",
    )
    return any(
        any(word in read_aux_without_statistics(file) for word in stated)
        if is_aux(file)
        else file.suffix.lower() != ".prj"
        for file in sidecars(path)
    )


def is_aux(path: Path) -> bool:
    """Return whether a file is one of GDAL's ``.aux.xml`` sidecars."""
    return path.name.lower().endswith(_AUX)


def read_aux_without_statistics(aux: Path) -> bytes:
    """Read an ``.aux.xml`` without the statistics that QGIS adds on showing its image."""
    try:
        root = ElementTree.parse(aux).getroot()
    except ElementTree.ParseError:
        return aux.read_bytes()
    return ElementTree.tostring(root) if _prune_statistics(root) else b""


def read_category_names(path: Path) -> dict[int, str]:
    """Return the names of a label image's values that QGIS's legend shows, from its sidecar."""
    for aux in _existing(path, [path.name + _AUX]):
        with suppress(ElementTree.ParseError):
            names = ElementTree.parse(aux).iterfind("PAMRasterBand[@band='1']/CategoryNames/*")
            return {n: name.text for n, name in enumerate(names) if name.text}
    return {}


def _prune_statistics(element: ElementTree.Element) -> bool:
    """Remove the statistics, and say whether anything is left."""
    if element.tag == "Histograms" or element.get("key", "").startswith("STATISTICS_"):
        return False
    element[:] = [child for child in element if _prune_statistics(child)]
    element.text, element.tail = (element.text or "").strip(), None
    return bool(len(element) or element.text or element.tag == "GCP")


def _existing(path: Path, names: list[str]) -> list[Path]:
    """Return those of these siblings that exist, with endings in either case.

    It works on text, since it runs for every file of a folder.
    """
    whole, stem = str(path), path.stem
    start = whole[: len(whole) - len(path.suffix)]
    endings = [name[len(stem) :] for name in names]
    spellings = dict.fromkeys(start + e for end in endings for e in (end, end.lower(), end.upper()))
    existing = {name.lower(): name for name in spellings if os.access(name, os.F_OK)}
    return list(map(Path, existing.values()))


def import_rasterio(kind: str = "GeoTIFF") -> ModuleType:
    """Import rasterio, or say that this `kind` of file needs the extra."""
    return import_optional("rasterio", "geo", kind)


def is_for_gdal(path: Path, tiff: tifffile.TiffFile) -> bool:
    """Return whether a TIFF has a place on the map, or a mask or a scale that only GDAL knows."""
    page = tiff.pages.first
    if any(code in page.tags for code in GEO_TAGS) or needs_gdal(path):
        return True
    stated = page.tags.valueof(_GDAL_METADATA, "")
    if re.search('NODATA_VALUES|role="(scale|offset)"', stated) or any(
        series.keyframe.is_mask for series in tiff.series
    ):
        return True
    return 'role="description"' in stated and importlib.util.find_spec("rasterio") is not None


def is_geotiff(path: Path) -> bool:
    """Return whether a file is a TIFF with a place on the map. This needs no rasterio."""
    try:
        with tifffile.TiffFile(path) as tiff:
            return any(code in tiff.pages.first.tags for code in GEO_TAGS) or needs_gdal(path)
    except Exception:  # whatever is wrong with it, it is not a GeoTIFF that we can read
        return False


@dataclass(frozen=True)
class Dataset:
    """Something that GDAL can open.

    Each read opens it anew, since handles hoard blocks and fail in threads.
    """

    name: str
    driver: str | None
    overview: int | None = None
    onto: PixelGrid | None = None  # to which it is warped
    adds_alpha: bool = False  # as a last band of the warped dataset
    keeps_row_order: bool = False  # of NetCDF, which GDAL otherwise takes to run upwards

    @contextmanager
    def opened(self) -> Iterator[Scene]:
        """Yield the open dataset of rasterio."""
        gdal = import_rasterio("A georeferenced image")
        options = {} if self.overview is None else {"overview_level": self.overview}
        with ExitStack() as stack:
            _expect_plain_images(gdal)
            if self.keeps_row_order:
                stack.enter_context(gdal.Env(GDAL_NETCDF_BOTTOMUP="NO"))
            scene = stack.enter_context(gdal.open(self.name, driver=self.driver, **options))
            if self.onto:
                transform, height, width = self.onto
                grid = {"transform": gdal.Affine(*transform), "height": height, "width": width}
                method = gdal.enums.Resampling.bilinear
                warped = gdal.vrt.WarpedVRT(
                    scene, resampling=method, add_alpha=self.adds_alpha, **grid
                )
                scene = stack.enter_context(warped)
            yield scene

    def pixels(self, *, masks: bool = False) -> BoxedPixels:
        """Return the bands, or their masks, as a lazy array of (bands, rows, columns)."""
        with self.opened() as scene:
            kinds = [kind.replace("complex_int16", "complex64") for kind in scene.dtypes]
            dtype = np.dtype(np.uint8) if masks else np.result_type(*kinds)
            shape, chunks = (scene.count, *scene.shape), (1, *scene.block_shapes[0])
        return BoxedPixels(shape, dtype, chunks, partial(self._read, masks, dtype))

    def _read(self, masks: bool, dtype: np.dtype, box: Box) -> np.ndarray:
        bands = list(range(box[0].start + 1, box[0].stop + 1))
        window = tuple((span.start, span.stop) for span in box[1:])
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


def geotiff_images(path: Path) -> Iterator[ImageEntry]:
    """Yield each page of a GeoTIFF."""
    import_rasterio()
    whole = Dataset(str(path), "GTiff")
    with whole.opened() as scene:
        pages = [Dataset(name, "GTiff") for name in scene.subdatasets] or [whole]
    for page, name in zip(pages, unique_names([""] * len(pages)), strict=True):
        yield ImageEntry(partial(describe_scene, path, page), name)


def vrt_images(path: Path, channel_axis: int | None) -> Iterator[ImageEntry]:
    """Yield the scene of a virtual raster, which depends on its sources."""
    import_rasterio("VRT")
    dataset = Dataset(str(path), "VRT")
    with dataset.opened() as scene:
        sources = tuple(file for file in map(Path, scene.files[1:]) if file.is_file())
    yield ImageEntry(partial(describe_scene, path, dataset), needs=sources)


def describe_scene(path: Path, dataset: Dataset) -> ImageFile:
    """Return the image of a dataset, with its overviews, its place and its missing pixels."""
    with dataset.opened() as scene:
        roles = [role.name for role in scene.colorinterp]
        overviews = range(len(scene.overviews(1)))
        image = normalize_axes(
            path,
            "geotiff",
            [replace(dataset, overview=level).pixels() for level in (None, *overviews)],
            _BANDS,
            channel_names=scene.descriptions,
            rgb=[role for role in roles if role != "alpha"] == ["red", "green", "blue"],
            squeeze=True,
        )
        image = apply_gdal_metadata(image, dataset, scene)
        tags = scene.tags(1).items()
        names = {int(k[6:]): v for k, v in tags if k.startswith("CLASS_") and k[6:].isdigit()}
        image = replace(image, class_names=names)
        if roles == ["palette"] and image.data.dtype.kind != "f":
            colors = scene.colormap(1)
            palette = np.array([colors[n][:3] for n in sorted(colors)], np.uint8)
            return replace(image, palette=palette)
    if "alpha" in roles[1:]:
        image = hide_alpha_unless_data(image, roles.index("alpha"))
    if image.rgb:
        levels = tuple(level.transpose(1, 2, 0) for level in image.levels)
        return replace(image, levels=levels, channel_axis=2)
    return image


def apply_gdal_metadata(image: ImageFile, dataset: Dataset, scene: Scene) -> ImageFile:
    """Return the image with the place, the missing pixels and the values that GDAL finds."""
    flags = {flag.name for flag in scene.mask_flag_enums[0]}
    nodata = scene.nodata
    if ("per_dataset" in flags and "alpha" not in flags) or len(
        set(map(repr, scene.nodatavals))
    ) > 1:
        masks = normalize_axes(image.path, image.format, [dataset.pixels(masks=True)], _BANDS)
        used = masks.data[:1] if "per_dataset" in flags else masks.data
        image, nodata = image.masked(da.all(used > 0, axis=0)), None
    grid = scene_grid(scene, image.path, image.grid.axes[:-2])
    image = replace(image, grid=grid, notes=()) if grid else image
    count = image.n_channels
    return image.with_nodata(nodata).rescaled(scene.scales[:count], scene.offsets[:count])


def scene_grid(scene: Scene, path: Path, stack: Sequence[Axis], crs: Any = None) -> Grid | None:
    """Return the grid of a scene, or None if it has no place. `crs` serves if it states none."""
    points, points_crs = scene.gcps
    crs = scene.crs or points_crs or crs
    transform = None if scene.transform.is_identity else tuple(scene.transform)[:6]
    if transform and not crs and (beside := projection_files(path)):
        # ArcGIS puts one beside a world file, but GDAL reads it for few formats.
        crs = import_rasterio().crs.CRS.from_user_input(
            beside[0].read_text(errors="replace").strip()
        )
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


def parse_band_name(path: Path) -> tuple[str, str] | None:
    """Return the scene and the band that a file's name stands for, or None."""
    match = _BAND.fullmatch(path.stem) if path.suffix.lower() in _DRIVERS else None
    return (match["scene"].rstrip("_.-"), match["band"]) if match else None


def group_band_files(paths: Sequence[Path]) -> list[tuple[Path, ...]]:
    """Return the sets of files that are named as bands of a scene, and cover one area."""
    named: dict[object, dict[str, Path]] = defaultdict(dict)
    for path in sorted(paths):
        if band := parse_band_name(path):
            named[path.parent, band[0]].setdefault(band[1].lower(), path)
    scenes = []
    for bands in (bands for bands in named.values() if len(bands) > 1):
        extents = {path: extent for path in bands.values() if (extent := _extent(path))}
        if extents:
            crs, bounds, _ = next(iter(extents.values()))
            slack = max(size for _, _, size in extents.values())
            same = [
                path
                for path, (band_crs, band_bounds, _) in extents.items()
                if band_crs == crs and np.abs(band_bounds - bounds).max() <= slack
            ]
            scenes.append(tuple(sorted(same, key=_band_order)))
    return [scene for scene in scenes if len(scene) > 1]


def _dataset(path: Path) -> Dataset:
    return Dataset(str(path), _DRIVERS.get(path.suffix.lower()))


def _extent(path: Path) -> tuple[str, np.ndarray, float] | None:
    try:
        with _dataset(path).opened() as scene:
            if scene.count == 1 and scene.crs and not scene.transform.is_identity:
                return scene.crs.to_wkt(), np.array(scene.bounds), max(scene.res)
    except (UnreadableImageError, OSError):  # reading it alone will say what is wrong
        pass
    return None


def _band_order(path: Path) -> tuple[int, str]:
    band = (parse_band_name(path) or ("", ""))[1].lower()
    if band.startswith("b") and (number := re.search(r"\d+", band)):
        return int(number[0]), band
    return next(n for n, name in enumerate(_COMMON.split("|")) if re.fullmatch(name, band)), band


def describe_bands(files: Sequence[Path]) -> ImageFile:
    """Join band files on the finest grid that two of them share.

    A panchromatic band thus enlarges no other.
    """
    datasets = {(parse_band_name(path) or ("", path.stem))[1]: _dataset(path) for path in files}
    grids: dict[str, PixelGrid] = {}
    for name, dataset in datasets.items():
        with dataset.opened() as scene:
            grids[name] = tuple(scene.transform)[:6], scene.height, scene.width
    counts = Counter(grids.values())
    chosen = max(counts, key=lambda grid: (counts[grid] > 1, grid[1] * grid[2]))
    others = [name for name, grid in grids.items() if grid != chosen]
    bands = {
        name: _band(files[0], dataset, chosen if name in others else None)
        for name, dataset in datasets.items()
    }
    note = f"{', '.join(others)} had another pixel size, and got that of the other bands."
    return replace(join_channels(bands), notes=(note,) if others else ())


def _band(path: Path, dataset: Dataset, onto: PixelGrid | None) -> ImageFile:
    """Return a band's image, on its own grid or on `onto`."""
    band = describe_scene(path, replace(dataset, onto=onto))
    if onto is None:
        return band
    # A warped dataset keeps neither the scale nor the mask of its source.
    with dataset.opened() as scene:
        if "per_dataset" in {flag.name for flag in scene.mask_flag_enums[0]}:
            alpha = replace(dataset, onto=onto, adds_alpha=True).pixels()
            band = band.masked(normalize_axes(path, "geotiff", [alpha], _BANDS).data[-1] > 0)
        with replace(dataset, onto=onto).opened() as warped:
            is_rescaled = (warped.scales, warped.offsets) == (scene.scales, scene.offsets)
        return band if is_rescaled else band.rescaled(scene.scales, scene.offsets)


def join_channels(channels: Mapping[str, ImageFile]) -> ImageFile:
    """Join grey images on one grid. Each channel keeps its own missing pixels."""
    images = list(channels.values())
    if len(images) == 1:
        return (
            images[0]
            if images[0].n_channels > 1
            else replace(images[0], channel_names=(*channels,))
        )
    is_alike = len({repr(image.nodata) for image in images}) == 1
    nodata, arrays = images[0].nodata, [image.data for image in images]
    if not is_alike or any(image.visible is not None for image in images):
        nodata, arrays = math.nan, [image.with_nan().data for image in images]
        for n, image in enumerate(images):
            if image.visible is not None:
                arrays[n] = np.where(image.visible, arrays[n], np.float32("nan"))
    return replace(
        images[0],
        levels=(da.stack(arrays).rechunk({0: -1}),),
        channel_axis=0,
        channel_names=tuple(channels),
        nodata=nodata,
        visible=None,
        palette=None,
    )
