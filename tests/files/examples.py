"""Small files and results, made by other libraries than ours."""

import struct
import zlib
from dataclasses import dataclass

import numpy as np
import rasterio
import tifffile
import zarr

UTM = {"crs": "EPSG:32618", "transform": rasterio.Affine(30, 0, 500_000, 0, -20, 4_000_000)}


def noise(*shape, dtype=np.uint8):
    top = np.iinfo(dtype).max if np.dtype(dtype).kind in "iu" else 1000
    return np.random.default_rng(0).integers(1, top, shape).astype(dtype)


def geotiff(path, bands, **options):
    count, height, width = bands.shape
    profile = {"count": count, "height": height, "width": width, "dtype": bands.dtype}
    with rasterio.open(path, "w", driver="GTiff", **profile, **(UTM | options)) as scene:
        scene.write(bands)
    return path


def ome_zarr(path, data, zarr_format=3):
    """A TCYX image of two levels, with 0.5 by 0.25 µm pixels and a translation."""
    from ome_zarr.writer import write_multiscale

    steps = [
        [
            {"type": "scale", "scale": [2.0, 1.0, 0.5 * factor, 0.25 * factor]},
            {"type": "translation", "translation": [0.0, 0.0, 10.0, 20.0]},
        ]
        for factor in (1, 3)
    ]
    axes = [
        {"name": "t", "type": "time", "unit": "second"},
        {"name": "c", "type": "channel"},
        *({"name": name, "type": "space", "unit": "micrometer"} for name in "yx"),
    ]
    units = {axis["name"]: axis["unit"] for axis in axes if "unit" in axis}
    group = zarr.open_group(path, mode="w", zarr_format=zarr_format)
    write_multiscale(
        [data, data[..., 1::3, 1::3]],
        group,
        axes=axes,
        coordinate_transformations=steps,
        axes_units=units,
    )
    return path


def claim_tiff_size(path, side, **options):
    tifffile.imwrite(path, noise(32, 32), metadata=None, **options)
    with tifffile.TiffFile(path, mode="r+") as tiff:
        for name in ("ImageWidth", "ImageLength", "RowsPerStrip"):
            if name in tiff.pages.first.tags:
                tiff.pages.first.tags[name].overwrite(side, dtype="I")


def claim_png_size(path, side):
    def chunk(kind, body):
        return (
            struct.pack(">I", len(body)) + kind + body + struct.pack(">I", zlib.crc32(kind + body))
        )

    header = chunk(b"IHDR", struct.pack(">IIBBBBB", side, side, 8, 0, 0, 0, 0))
    pixels = chunk(b"IDAT", zlib.compress(bytes(100)))
    path.write_bytes(b"\x89PNG\r\n\x1a\n" + header + pixels + chunk(b"IEND", b""))


@dataclass
class KnownResult:
    """Given labels in uneven tiles. It counts how often they are gone through."""

    labels: np.ndarray
    passes: int = 0

    @property
    def regularity(self):
        return np.where(self.labels > 0, self.labels / 4, np.nan).astype(np.float32)

    @property
    def regions(self):
        assert self.passes, "the table of a lazy result is only free after its tiles"
        return {"label": [1, 2], "name": ["rough", "smooth"]}

    def tiles(self):
        self.passes += 1
        regularity = self.regularity
        *stack, rows, columns = self.labels.shape
        for plane in np.ndindex(*stack):
            for top in range(0, rows, 701):
                for left in range(0, columns, 999):
                    window = slice(top, top + 701), slice(left, left + 999)
                    index = (*(slice(n, n + 1) for n in plane), *window)
                    yield index, self.labels[index], regularity[index]
