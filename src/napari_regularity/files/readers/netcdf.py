"""The reader of NetCDF files.

GDAL reads the pixels and the place on the map. It takes a variable's last two dimensions for y and
x whatever they are, so their names are read apart, with SciPy or h5py.
"""

import re
import warnings
from collections import defaultdict
from collections.abc import Iterator, Mapping
from dataclasses import replace
from functools import partial
from pathlib import Path

import numpy as np

from napari_regularity.files.image import (
    ImageEntry,
    ImageFile,
    Move,
    UnreadableImageError,
    import_optional,
    truncated_error,
    unique_names,
)
from napari_regularity.files.layout import axis_name, normalize_axes, unit_in_seconds
from napari_regularity.files.pixels import Box, BoxedPixels, FrameReader, Shape
from napari_regularity.files.readers.arrays import hdf5_dimensions, unpack_values
from napari_regularity.files.readers.gdal import (
    Dataset,
    Scene,
    import_rasterio,
    join_channels,
    scene_grid,
)
from napari_regularity.images.geometry import Axis, Grid, unit_in_meters, unit_name

_COORDINATES = re.compile(r"(nav_)?(lat|lon|latitude|longitude)|.*_(bnds|bounds)", re.IGNORECASE)
# The units by which the CF conventions (chapter 4) tell coordinates.
_UNITS = {"x": r"degrees?_?e(ast)?", "y": r"degrees?_?n(orth)?", "t": r"\w+ since .*"}

_FLIP_ROWS, _FLIP_COLUMNS = partial(np.flip, axis=-2), partial(np.flip, axis=-1)

Dimensions = dict[str, int]  # the length of each, in their stored order


def netcdf_images(path: Path, channel_axis: int | None) -> Iterator[ImageEntry]:
    """Yield an image for each grid: its variables are channels, other dimensions a stack."""
    import_rasterio("NetCDF")
    dimensions = _read_dimensions(path)
    whole = Dataset(str(path), "netCDF")
    with whole.opened() as scene:
        names = [name.rpartition(":")[2] for name in scene.subdatasets]
        variables = {name: Dataset(f'NETCDF:"{path}":{name}', "netCDF") for name in names}
        if not variables and scene.count:
            variables = {scene.tags(1).get("NETCDF_VARNAME", ""): whole}
    grids: dict[object, dict[str, Dataset]] = defaultdict(dict)
    for name, dataset in variables.items():
        if not _COORDINATES.fullmatch(name.rpartition("/")[2]):
            stated = dimensions.get(name.lstrip("/"), {})
            # A variable with bands of its own cannot be a band among others.
            alone = name if "c" in map(axis_name, stated) else None
            with dataset.opened() as scene:
                key = scene.count, scene.shape, scene.transform, tuple(stated), alone
            grids[key][name.lstrip("/")] = dataset
    positions = unique_names([min(channels) for channels in grids.values()])
    for channels, position in zip(grids.values(), positions, strict=True):
        yield ImageEntry(partial(_describe, path, channels, dimensions), position)


def _read_dimensions(path: Path) -> dict[str, Dimensions]:
    """Return the dimensions of each variable, and refuse a truncated file.

    NetCDF's own library reads zeros past the end of a classic file.
    """
    from scipy.io import netcdf_file

    with path.open("rb") as file:
        magic = file.read(4)
    if magic == b"CDF\x05":
        raise UnreadableImageError("CDF-5 files are not read. Convert it with nccopy -k nc4.")
    if not magic.startswith(b"CDF"):
        h5py = import_optional("h5py", "geo", "NetCDF-4")
        with h5py.File(path, "r") as root:
            names: list[str] = []
            root.visit(names.append)
            return {
                name: dict(zip(hdf5_dimensions(item), item.shape, strict=True))
                for name in names
                if isinstance(item := root[name], h5py.Dataset) and item.ndim > 1
            }
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", RuntimeWarning)  # that a reader left its map open
        try:
            with netcdf_file(path, mmap=True) as classic:
                return {
                    name: dict(zip(variable.dimensions, variable.shape, strict=True))
                    for name, variable in classic.variables.items()
                }
        except (ValueError, IndexError):
            pass
    raise truncated_error()


def _describe(
    path: Path, channels: Mapping[str, Dataset], dimensions: Mapping[str, Dimensions]
) -> ImageFile:
    return join_channels(
        {name: _variable(path, each, dimensions.get(name, {})) for name, each in channels.items()}
    )


def _variable(path: Path, dataset: Dataset, dimensions: Dimensions) -> ImageFile:
    with dataset.opened() as scene:
        tags = scene.tags()
        outer = _listed(tags.get("NETCDF_DIM_EXTRA", ""))
        roles = {name: _role(name, tags) for name in (*dimensions, *outer)}
        plane = [roles[name] for name in dimensions if name not in outer]
        if outer and ({"x", "y"} & {roles[name] for name in outer} or {"t", "c"} & set(plane)):
            raise UnreadableImageError(
                f"its dimensions are in the order {', '.join(dimensions)}. Put the rows and the "
                "columns last, with ncpdq -a or xarray's transpose."
            )
        stack = [dimensions.get(name, 0) for name in outer]
        axes = [_stack_axis(name, roles[name], tags) for name in outer]
        if np.prod(stack) != scene.count:
            stack, axes = [scene.count], [Axis("q")]
        # Without a place, nothing says that the rows run upwards, unless GDAL wrote them.
        keeps_row_order = scene.transform.is_identity and "NC_GLOBAL#GDAL" not in tags
        bands = replace(dataset, keeps_row_order=keeps_row_order).pixels()
        read = FrameReader(partial(_read_band, bands, tuple(stack)), len(stack))
        chunks = (*[1] * len(stack), *bands.chunks[1:])
        pixels = BoxedPixels((*stack, *scene.shape), bands.dtype, chunks, read)
        image = normalize_axes(
            path, "geotiff", [pixels], [*axes, Axis("y"), Axis("x")], squeeze=True
        )
        grid = scene_grid(scene, path, image.grid.axes[:-2], _implied_crs(scene))
        moves = (_FLIP_ROWS,) if keeps_row_order else ()
        image = replace(image, grid=grid or image.grid, moves=moves).with_nodata(scene.nodata)
        packing = {
            "missing_value": list(map(float, _listed(scene.tags(1).get("missing_value", "")))),
            "scale_factor": scene.scales[0],
            "add_offset": scene.offsets[0],
        }
    for name in (name for name in outer if roles[name] == "t"):
        unit = unit_in_seconds(tags.get(f"{name}#units", "").partition(" ")[0])
        image = image.with_times(_coordinates(name, tags) * (unit or np.nan))
    return unpack_values(_north_up(image) if plane == ["x", "y"] else image, packing)


def _read_band(bands: BoxedPixels, stack: Shape, index: Shape, box: Box) -> np.ndarray:
    return bands[(int(np.ravel_multi_index(index, stack)) if stack else 0, *box)]


def _listed(text: str) -> list[str]:
    """Split one of GDAL's lists, such as ``{time,level}``."""
    return [item for item in text.strip("{}").split(",") if item]


def _coordinates(dimension: str, tags: Mapping[str, str]) -> np.ndarray:
    return np.array(_listed(tags.get(f"NETCDF_DIM_{dimension}_VALUES", "")), float)


def _role(dimension: str, tags: Mapping[str, str]) -> str:
    """Return t, z, c, y, x or q, by a dimension's stated axis, its units or its name."""
    units = tags.get(f"{dimension}#units", "").lower()
    by_units = (name for name, pattern in _UNITS.items() if re.fullmatch(pattern, units))
    return axis_name(tags.get(f"{dimension}#axis") or next(by_units, dimension))


def _stack_axis(dimension: str, role: str, tags: Mapping[str, str]) -> Axis:
    """Return an axis of the stack. That of depth has its spacing, if that is even."""
    steps, unit = np.diff(_coordinates(dimension, tags)), unit_name(tags.get(f"{dimension}#units"))
    if (
        role == "z"
        and unit_in_meters(unit)
        and steps.size
        and np.allclose(steps, steps[0], 0.01, 0)
    ):
        return Axis.stated("z", f"{abs(steps.mean()):.9g}", unit)
    return Axis(role)


def _north_up(image: ImageFile) -> ImageFile:
    """Turn a variable whose rows run along x, and which GDAL has placed as if along y."""
    moves: list[Move] = [partial(np.swapaxes, axis1=-1, axis2=-2)]
    data, place = image.data.swapaxes(-1, -2), image.grid.georeference
    *stack, down, across = image.grid.axes
    if place and place.transform:
        y_step, _, y_start, _, x_step, x_start = place.transform[:6]
        if y_step > 0:
            data, y_start, y_step = data[..., ::-1, :], y_start + y_step * data.shape[-2], -y_step
            moves.append(_FLIP_ROWS)
        if x_step < 0:
            data, x_start, x_step = data[..., ::-1], x_start + x_step * data.shape[-1], -x_step
            moves.append(_FLIP_COLUMNS)
        place = replace(place, transform=(x_step, 0, x_start, 0, y_step, y_start))
    axes = (*stack, replace(across, name="y"), replace(down, name="x"))
    return replace(image, levels=(data,), grid=Grid(axes, place), moves=(*image.moves, *moves))


def _implied_crs(scene: Scene) -> object:
    """Return WGS 84 for a grid of longitude and latitude, for which NetCDF needs no CRS."""
    units = [value.lower() for key, value in scene.tags().items() if key.endswith("#units")]
    is_degrees = all(any(re.fullmatch(_UNITS[name], unit) for unit in units) for name in "xy")
    # A projected grid may list longitudes and latitudes too, but is far larger in its own units.
    if not is_degrees or scene.transform.is_identity or max(map(abs, scene.bounds)) > 361:
        return None
    return import_rasterio().crs.CRS.from_epsg(4326)
