"""The kinds of file that are read, and the conversions that help with the others."""

import re
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from pathlib import Path

from napari_regularity.files.image import ImageEntry, UnreadableImageError
from napari_regularity.files.readers import dicom, pictures
from napari_regularity.files.readers.arrays import hdf5_images, mrc_images, nifti_images, npy_images
from napari_regularity.files.readers.confocal import czi_images, lif_images, nd2_images
from napari_regularity.files.readers.gdal import vrt_images
from napari_regularity.files.readers.netcdf import netcdf_images
from napari_regularity.files.readers.ome_zarr import is_store, store_images
from napari_regularity.files.readers.tiff import tiff_images
from napari_regularity.files.readers.tiff_metadata import AFM_EXPORT

_MAGIC_BYTES = 352


@dataclass(frozen=True)
class Reader:
    """A kind of file: how it is recognised, and the function that lists its images."""

    name: str
    suffixes: str  # by which a folder's images are found
    magic: bytes  # a pattern for the start of the file, which decides
    images: Callable[[Path, int | None], Iterator[ImageEntry]]  # takes the axis of unnamed channels
    needs_suffix: bool = False  # other kinds of file start alike


_HDF5 = rb"\x89HDF\r\n"
DICOM = Reader("DICOM", ".dcm .dicom .ima", rb".{128}DICM", dicom.dicom_images)
READERS = (
    DICOM,  # first, since its preamble may be a TIFF header
    Reader(
        "TIFF",
        ".tif .tiff .btf .tf2 .tf8 .svs .ndpi .scn .qptiff .lsm .stk .geotiff .geotif .gtiff .gtif",
        rb"II[*+]\0|MM\0[*+]",
        tiff_images,
    ),
    Reader("PNG", ".png .apng", rb"\x89PNG", pictures.png_images),
    Reader("JPEG", ".jpg .jpeg .jpe .jfif", rb"\xff\xd8", pictures.jpeg_images),
    Reader(
        "JPEG 2000",
        ".jp2 .j2k .j2c .jpx .jpf",
        rb"\0\0\0\x0cjP  |\xff\x4f\xff\x51",
        pictures.jpeg2000_images,
    ),
    Reader("BMP", ".bmp", rb"BM.{12}[\x0c\x28\x34\x38\x40\x6c\x7c]\0\0\0", pictures.other_images),
    Reader("GIF", ".gif", rb"GIF8[79]a", pictures.other_images),
    Reader("WebP", ".webp", rb"RIFF.{4}WEBP", pictures.other_images),
    Reader("PNM", ".pgm .ppm .pbm .pnm", rb"P[1-6]\s", pictures.other_images, needs_suffix=True),
    Reader("NumPy", ".npy", rb"\x93NUMPY", npy_images),
    Reader("CZI", ".czi", rb"ZISRAWFILE", czi_images),
    Reader("ND2", ".nd2", rb"\xda\xce\xbe\x0a", nd2_images),
    Reader("LIF", ".lif", rb"\x70\0\0\0.{4}\x2a", lif_images),
    Reader("NIfTI", ".nii", rb".{344}n\+1\0|.{4}n\+2\0", nifti_images),
    Reader("NIfTI", ".nii.gz", rb"\x1f\x8b", nifti_images, needs_suffix=True),
    Reader("MRC", "", rb".{208}MAP[ \0]", mrc_images),
    Reader("MRC", ".mrc .mrcs .rec .st .ali", rb".{208}", mrc_images, needs_suffix=True),
    Reader("VRT", ".vrt", rb".{0,200}<VRTDataset", vrt_images),
    Reader("NetCDF", "", rb"CDF[\x01\x02\x05]", netcdf_images),
    Reader("NetCDF", ".nc .nc4", _HDF5, netcdf_images, needs_suffix=True),
    Reader("HDF5", ".h5 .hdf5 .he5", _HDF5, hdf5_images),
)
# The first ND2 files were JPEG 2000 in disguise.
_OLD_ND2 = Reader("ND2", ".nd2", rb"\0\0\0\x0cjP  ", nd2_images, needs_suffix=True)
_ZARR = Reader("OME-Zarr", ".zarr", b"", store_images)

_BIO_FORMATS = "Convert it to OME-TIFF with Fiji's Bio-Formats, or to OME-Zarr with bioformats2raw."
_HELP = {
    ".oib .oif .oir .vsi .ims .mrxs .vms .bif .zvi .ics .dv .r3d .sld .lof .xlef .flex .pic"
    " .isyntax .nrrd .mha .mhd": _BIO_FORMATS,
    ".dm3 .dm4 .ser .emd .emi .bcf": "Export it as TIFF, or convert it with HyperSpy or Fiji.",
    ".gwy .gsf .spm .ibw .sxm .nid .nhf .mdt .jpk .jpk-qi-image .h5-jpk": AFM_EXPORT,
    ".ecw .sid .img .hdf .h4 .ntf .nitf .grib .grb .grib2 .bil .bip .bsq .asc .dem .hgt .rst"
    " .pix .kea": "Convert it to GeoTIFF with QGIS or gdal_translate.",
    ".heic .heif .avif .jxl .psd .tga .exr .pcx .dng .cr2 .cr3 .nef .arw .orf .raf .rw2"
    " .raw": "Export it as TIFF or PNG.",
    ".fits .fit .fts .mat .npz": "Save its array as TIFF or .npy.",
    ".avi .mp4 .mov .mkv": "Save its frames as a TIFF stack, for example from Fiji.",
}
# These hold a TIFF or HDF5 of their own design, in which we would find the wrong thing.
_DISGUISED = ".dng .cr2 .nef .arw .vsi .ims .emd .mat .kea .nhf .jpk .jpk-qi-image .h5-jpk"
_UNREAD = {suffix: text for suffixes, text in _HELP.items() for suffix in suffixes.split()}

SUFFIXES = tuple(dict.fromkeys(s for reader in (*READERS, _ZARR) for s in reader.suffixes.split()))


def image_suffix(path: Path) -> str:
    """Return the suffix, in lower case, if it is that of an image, even one that is not read."""
    name = path.name.lower()
    return next((suffix for suffix in (*SUFFIXES, *_UNREAD) if name.endswith(suffix)), "")


def recognise(path: Path) -> Reader | None:
    """Return the reader for a file or store by its content, or None if there is none."""
    if path.is_dir():
        return _ZARR if is_store(path) else None
    with path.open("rb") as file:
        start = file.read(_MAGIC_BYTES)
    suffix = image_suffix(path)
    if suffix in _DISGUISED.split():
        return None
    fitting = (
        reader
        for reader in (_OLD_ND2, *READERS)
        if re.match(reader.magic, start, re.DOTALL)
        and (not reader.needs_suffix or suffix in reader.suffixes.split())
    )
    return next(fitting, None)


def find_reader(path: Path) -> Reader:
    """Return the reader for a file or store, or refuse it with the remedy."""
    if reader := recognise(path):
        return reader
    if path.is_dir():
        raise UnreadableImageError("the folder is not a Zarr store. Give an image file or a store.")
    if not path.stat().st_size:
        raise UnreadableImageError("it is empty. Copy or export it again.")
    if (suffix := image_suffix(path)) in _UNREAD:
        raise UnreadableImageError(f"{suffix} files are not read. {_UNREAD[suffix]}")
    raise UnreadableImageError(
        "it does not start like any kind of image that is read. Export it as TIFF, PNG or OME-Zarr."
    )
