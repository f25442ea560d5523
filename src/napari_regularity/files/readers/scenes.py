"""Scenes whose bands are apart: the variables of a NetCDF file, or a file for each band."""

import re
import warnings
from collections import Counter, defaultdict
from collections.abc import Iterator, Sequence
from dataclasses import replace
from functools import partial
from pathlib import Path

import dask.array as da
import numpy as np

from napari_regularity.files.image import Entry, ImageFile, UnreadableImage, cut_short, distinct
from napari_regularity.files.layout import arranged
from napari_regularity.files.readers.geotiff import Dataset, Scene, grid_of, rasterio
from napari_regularity.images.geometry import Axis

# Landsat's _B4 and Sentinel-2's _B8A_20m, STAC's common names, and radar's polarisations.
_COMMON = "coastal|blue|green|red|rededge\\d?|nir(?:0[89])?|swir(?:[12]|16|22)?|vv|vh|hh|hv"
_BAND = re.compile(
    rf"(?P<scene>.*[_.-]|)(?P<band>b(?:and)?_?\d\d?a?|{_COMMON})(?:_\d+m)?", re.IGNORECASE
)
_DRIVERS = {".tif": "GTiff", ".tiff": "GTiff", ".jp2": "JP2OpenJPEG"}
_COORDINATES = re.compile(r"(nav_)?(lat|lon|latitude|longitude)|.*_(bnds|bounds)", re.IGNORECASE)


def netcdf_images(path: Path, channel_axis: int | None) -> Iterator[Entry]:
    """Variables on one grid are the channels of one image. Further dimensions are its stack."""
    rasterio("NetCDF")
    _check_classic(path)
    whole = Dataset(str(path), "netCDF")
    with whole.opened() as scene:
        names = [name.rpartition(":")[2] for name in scene.subdatasets]
        variables = {name: Dataset(f'NETCDF:"{path}":{name}', "netCDF") for name in names}
        if not variables and scene.count:
            variables = {scene.tags(1).get("NETCDF_VARNAME", ""): whole}
    grids: dict[object, dict[str, Dataset]] = defaultdict(dict)
    for name, dataset in variables.items():
        if not _COORDINATES.fullmatch(name.rpartition("/")[2]):
            with dataset.opened() as scene:
                grids[scene.count, scene.shape, scene.transform][name.lstrip("/")] = dataset
    for bands, name in zip(grids.values(), distinct([min(b) for b in grids.values()]), strict=True):
        yield Entry(partial(_joined, path, bands), name)


def _check_classic(path: Path) -> None:
    """NetCDF's own library reads zeros past the end of a classic file. SciPy's does not."""
    from scipy.io import netcdf_file

    with path.open("rb") as file:
        if file.read(4) not in (b"CDF\x01", b"CDF\x02"):
            return
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", RuntimeWarning)  # that a failed reader left its map open
        try:
            netcdf_file(path, mmap=True).close()
            return
        except (ValueError, IndexError):
            pass
    raise cut_short()


def band_of(path: Path) -> tuple[str, str] | None:
    """The scene and the band that a file's name stands for."""
    match = _BAND.fullmatch(path.stem) if path.suffix.lower() in _DRIVERS else None
    return (match["scene"].rstrip("_.-"), match["band"]) if match else None


def scenes_among(paths: Sequence[Path]) -> list[tuple[Path, ...]]:
    """The sets of files that are named as bands of one scene, and cover the same ground."""
    named: dict[object, dict[str, Path]] = defaultdict(dict)
    for path in sorted(paths):
        if band := band_of(path):
            named[path.parent, band[0]].setdefault(band[1].lower(), path)
    scenes = []
    for bands in (bands for bands in named.values() if len(bands) > 1):
        extents = {path: extent for path in bands.values() if (extent := _extent(path))}
        if extents:
            crs, bounds, _ = next(iter(extents.values()))
            slack = max(size for _, _, size in extents.values())
            same = [
                path
                for path, (own_crs, own, _) in extents.items()
                if own_crs == crs and np.abs(own - bounds).max() <= slack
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
    except (UnreadableImage, OSError):  # reading it alone will say what is wrong
        pass
    return None


def _band_order(path: Path) -> tuple[int, str]:
    band = (band_of(path) or ("", ""))[1].lower()
    if band.startswith("b") and (number := re.search(r"\d+", band)):
        return int(number[0]), band
    return next(n for n, name in enumerate(_COMMON.split("|")) if re.fullmatch(name, band)), band


def describe_bands(files: Sequence[Path]) -> ImageFile:
    """On the finest grid that two bands share, so that a panchromatic one enlarges no other."""
    datasets = {(band_of(path) or ("", path.stem))[1]: _dataset(path) for path in files}
    grids: dict[str, tuple[tuple[float, ...], int, int]] = {}
    for name, dataset in datasets.items():
        with dataset.opened() as scene:
            grids[name] = tuple(scene.transform)[:6], scene.height, scene.width
    counts = Counter(grids.values())
    chosen = max(counts, key=lambda grid: (counts[grid] > 1, grid[1] * grid[2]))
    others = [name for name, grid in grids.items() if grid != chosen]
    datasets |= {name: replace(datasets[name], onto=chosen) for name in others}
    note = f"{', '.join(others)} had another pixel size, and got that of the other bands."
    return replace(_joined(files[0], datasets), notes=(note,) if others else ())


def _joined(path: Path, bands: dict[str, Dataset]) -> ImageFile:
    images = [_band(path, dataset) for dataset in bands.values()]
    first = images[0]
    if len(images) == 1:
        return replace(first, channel_names=tuple(bands))
    data = da.stack([image.data for image in images]).rechunk({0: -1})
    joined = replace(first, levels=(data,), channel_axis=0, channel_names=tuple(bands))
    if len({repr(image.nodata) for image in images}) == 1:
        return joined
    masks = [mask for image in images if (mask := image.mask()) is not None]
    return replace(joined, nodata=None, visible=da.stack(masks).all(axis=0) if masks else None)


def _band(path: Path, dataset: Dataset) -> ImageFile:
    with dataset.opened() as scene:
        extra = scene.tags().get("NETCDF_DIM_EXTRA", "").strip("{}").lower()
        name = {"time": "t", "t": "t", "z": "z", "depth": "z", "band": "c"}.get(extra, "q")
        axes = [Axis(name), Axis("y"), Axis("x")]
        image = arranged(path, "geotiff", [dataset.pixels()], axes, squeeze=True)
        grid = grid_of(scene, path, image.grid.axes[:-2], _implied_crs(scene))
        return replace(image, grid=grid or image.grid, nodata=scene.nodata)


def _implied_crs(scene: Scene) -> object:
    """NetCDF's conventions need no CRS for a grid of longitude and latitude."""
    units = {value.lower() for key, value in scene.tags().items() if key.endswith("#units")}
    is_degrees = {"degrees_east", "degrees_north"} <= units and abs(scene.bounds.top) <= 91
    is_placed = not scene.transform.is_identity
    return rasterio().crs.CRS.from_epsg(4326) if is_degrees and is_placed else None
