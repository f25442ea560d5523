"""Readers give physical values on the right axes, at the right times, or refuse with the cause."""

from types import SimpleNamespace

import h5py
import imagecodecs
import nibabel
import numpy as np
import pydicom
import pytest
import rasterio
import rasterio.shutil
import tifffile
import zarr
from PIL import Image
from scipy.io import netcdf_file

from napari_regularity import read_image, to_decibels
from napari_regularity.files.channels import ChannelSelection, select_channels
from napari_regularity.files.reading import list_images
from napari_regularity.images.stacks import stated_link, voxel_depth
from tests.files.examples import UTM, geotiff, noise
from tests.files.instruments import czi, dicom, lif, micromanager
from tests.shared_data import shared

STORED = noise(24, 30, dtype=np.int16) // 8
STORED[:5] = -1
PHYSICAL = np.where(STORED == -1, np.nan, STORED * 0.25 - 40)
PACKING = {"scale_factor": 0.25, "add_offset": -40.0, "_FillValue": np.int16(-1)}
COORDINATES = {
    "lat": ("degrees_north", 40.25 + 0.5 * np.arange(24)),
    "lon": ("degrees_east", 5.125 + 0.25 * np.arange(30)),
    "time": ("hours since 2001-01-01", [6, 7, 10]),
    "depth": ("m", [0, 5]),
}


def netcdf(path, dimensions, values, **attributes):
    with netcdf_file(path, "w") as file:
        for name, length in zip(dimensions, values.shape, strict=True):
            file.createDimension(name, length)
            if name in COORDINATES:
                variable = file.createVariable(name, "f8", (name,))
                variable.units, variable[:] = COORDINATES[name]
        variable = file.createVariable("field", values.dtype, dimensions)
        variable[:] = values
        for name, value in attributes.items():
            setattr(variable, name, value)
    return path


def netcdf4(path, dimensions, values):
    with h5py.File(path, "w") as file:
        file["field"] = values
        for name, dimension in zip(dimensions, file["field"].dims, strict=True):
            file[name] = np.array(COORDINATES[name][1], float)
            file[name].attrs["units"] = np.bytes_(COORDINATES[name][0])
            file[name].make_scale(name)
            dimension.attach_scale(file[name])
    return path


def packed_geotiff(path, **options):
    with rasterio.open(geotiff(path, STORED[None], nodata=-1, **options), "r+") as scene:
        scene.scales, scene.offsets = [0.25], [-40]
    return path


def packed_hdf5(path):
    with h5py.File(path, "w") as file:
        file.create_dataset("field", data=STORED).attrs.update(PACKING)


def packed_zarr(path):
    attributes = {"_ARRAY_DIMENSIONS": ["x", "y"], "scale_factor": 0.25, "add_offset": -40}
    zarr.create_array(path, data=STORED.T, zarr_format=2, fill_value=-1, attributes=attributes)


def packed_dicom(path):
    stored = np.where(STORED == -1, -1 - np.arange(30, dtype=np.int16), STORED)
    file = pydicom.dcmread(dicom(path, stored, RescaleSlope=0.25, RescaleIntercept=-40))
    file.add_new("PixelPaddingValue", "SS", -1)
    file.add_new("PixelPaddingRangeLimit", "SS", -30)
    file.save_as(path)


PACKED = {
    "scene.tif": packed_geotiff,
    "unplaced.tif": lambda path: packed_geotiff(path, crs=None, transform=None),
    "a.vrt": lambda path: rasterio.shutil.copy(packed_geotiff(path.with_stem("b")), path, "VRT"),
    "a.nc": lambda path: netcdf(path, ("row", "column"), STORED, **PACKING),
    "missing.nc": lambda path: netcdf(
        path, "yx", STORED, **PACKING | {"_FillValue": np.int16(-2), "missing_value": np.int16(-1)}
    ),
    "a.h5": packed_hdf5,
    "a.zarr": packed_zarr,
    "a.dcm": packed_dicom,
    "imagej.tif": lambda path: tifffile.imwrite(
        path,
        (STORED + 1).astype("u2"),
        imagej=True,
        metadata={"cf": 0, "c0": -40.25, "c1": 0.25},
        extratags=[(42113, "s", 0, "0")],
    ),
}


@pytest.mark.filterwarnings("ignore::rasterio.errors.NotGeoreferencedWarning")
@pytest.mark.parametrize("name", PACKED)
def test_stored_numbers_become_physical_values(tmp_path, name):
    PACKED[name](tmp_path / name)
    for lazy in (False, True):
        image = read_image(tmp_path / name, lazy=lazy)
        np.testing.assert_array_equal(image.data, PHYSICAL)
        np.testing.assert_array_equal(image.mask(), STORED != -1)


def test_joined_bands_keep_their_own_scales_and_masks(tmp_path):
    paths = [tmp_path / f"scene_B{n}.tif" for n in (2, 3, 11)]
    packed_geotiff(paths[0])
    coarse = {"transform": UTM["transform"] * rasterio.Affine.scale(2)}
    for path, shape, options in ((paths[1], (24, 30), {}), (paths[2], (12, 15), coarse)):
        geotiff(path, np.full((1, *shape), 500, "u2"), **options)
        with rasterio.open(path, "r+") as scene:
            scene.scales = [0.5]
            scene.write_mask(np.broadcast_to(np.arange(shape[1]) >= shape[1] // 3, shape))
    image = read_image(*list_images(paths))
    right = np.broadcast_to(np.where(np.arange(30) >= 10, 250, np.nan), (24, 30))
    np.testing.assert_array_equal(image.data, [PHYSICAL, right, right])
    np.testing.assert_array_equal(image.mask(0), STORED != -1)


@pytest.mark.parametrize("write", [netcdf, netcdf4])
@pytest.mark.parametrize("order", [(0, 1, 2, 3), (0, 1, 3, 2), (2, 3, 0, 1), (0, 2, 1, 3)])
def test_netcdf_dimensions_in_any_order_are_placed_or_refused(tmp_path, write, order):
    values = noise(3, 2, 24, 30, dtype=np.float32)
    names = [("time", "depth", "lat", "lon")[n] for n in order]
    path = write(tmp_path / "a.nc", names, values.transpose(order))
    if order[:2] != (0, 1):
        with pytest.raises(ValueError, match=", ".join(names)):
            read_image(path)
        return
    image = read_image(path)
    np.testing.assert_array_equal(image.data, values[:, :, ::-1])
    assert image.grid.georeference.transform == (0.25, 0, 5, 0, -0.5, 52)
    assert [(a.name, a.scale) for a in image.grid.axes[1:]] == [("z", 5), ("y", 0.5), ("x", 0.25)]
    assert image.times == (0, 3600, 4 * 3600)


def item(**attributes):
    dataset = pydicom.Dataset()
    dataset.update(attributes)
    return [dataset]


def test_each_frame_of_an_enhanced_dicom_has_its_own_place_time_and_slope(tmp_path):
    keys = [(1, 2), (0, 0), (1, 0), (0, 2), (0, 1), (1, 1)]  # time and depth
    stored = noise(2, 3, 24, 30, dtype=np.uint16) // 4
    groups = [
        item(
            PlanePositionSequence=item(ImagePositionPatient=[-1.5 * z, 0, 0]),
            PixelValueTransformationSequence=item(RescaleSlope=1 + z + t, RescaleIntercept=0),
            FrameContentSequence=item(
                TemporalPositionIndex=t + 1, FrameAcquisitionDateTime=f"2020010112{t:02}{z:02}"
            ),
        )[0]
        for t, z in keys
    ]
    sagittal = item(PlaneOrientationSequence=item(ImageOrientationPatient=[0, 1, 0, 0, 0, -1]))
    path = dicom(
        tmp_path / "a.dcm",
        np.stack([stored[key] for key in keys]),
        SharedFunctionalGroupsSequence=sagittal,
        PerFrameFunctionalGroupsSequence=groups,
    )
    image = read_image(path)
    slopes = 1 + np.add.outer(range(2), range(3))
    np.testing.assert_array_equal(image.data, stored * slopes[..., None, None])
    assert (voxel_depth(image.grid), image.times) == (1.5, (0, 60))


@pytest.mark.parametrize(
    ("attributes", "size"),
    [
        ({"EstimatedRadiographicMagnificationFactor": 1.25}, 0.16),
        ({"DistanceSourceToDetector": 1000, "DistanceSourceToPatient": 500}, 0.1),
        ({"PixelSpacing": [0.15, 0.15], "EstimatedRadiographicMagnificationFactor": 2}, 0.15),
        ({}, 0.2),
    ],
)
def test_a_radiograph_has_the_pixel_size_in_the_patient(tmp_path, attributes, size):
    stated = {"PixelSpacing": None, "ImagerPixelSpacing": [0.2, 0.2], **attributes}
    image = read_image(dicom(tmp_path / "a.dcm", STORED, **stated))
    assert (image.grid.axes[-1].scale, bool(image.notes)) == (pytest.approx(size), not attributes)


def test_each_scale_on_an_ultrasound_screen_is_an_image(tmp_path):
    regions = [
        item(
            PhysicalUnitsXDirection=3,
            PhysicalUnitsYDirection=3,
            PhysicalDeltaX=step,
            PhysicalDeltaY=step,
            RegionLocationMinX0=first,
            RegionLocationMinY0=first,
            RegionLocationMaxX1=19,
            RegionLocationMaxY1=19,
        )[0]
        for step, first in ((0.03, 0), (0.01, 10))
    ]
    path = dicom(tmp_path / "a.dcm", noise(24, 30), SequenceOfUltrasoundRegions=regions)
    images = list(map(read_image, list_images(path)))
    assert [(i.grid.axes[-1].scale, i.mask().sum()) for i in images] == [(0.3, 300), (0.1, 100)]


def test_dicom_white_is_high_and_colours_are_rgb(tmp_path):
    grey = noise(24, 30)
    path = dicom(tmp_path / "a.dcm", grey, PhotometricInterpretation="MONOCHROME1")
    np.testing.assert_array_equal(read_image(path).data, 255 - grey)
    file, ybr = pydicom.dcmread(path), noise(24, 30, 3)
    file.set_pixel_data(ybr, "YBR_FULL", 8)
    wanted = file.pixel_array
    file.PixelData = pydicom.encaps.encapsulate([imagecodecs.jpegls_encode(ybr)])
    file.file_meta.TransferSyntaxUID = pydicom.uid.JPEGLSLossless
    file.save_as(path)
    np.testing.assert_array_equal(read_image(path).data, wanted)


def timed_ome(path):
    planes = {"DeltaT": [2, 2.1, 3, 3.1, 6, 6.1], "DeltaTUnit": ["s"] * 6}
    metadata = {"axes": "TZYX", "TimeIncrement": 1, "Plane": planes}
    tifffile.imwrite(path, noise(3, 2, 24, 30), metadata=metadata)


TIMED = {
    "a.ome.tif": timed_ome,
    "a.czi": lambda path: czi(path, [({"T": t}, STORED, 1) for t in range(3)], times=[7, 8, 11]),
    "a.dcm": lambda path: dicom(path, noise(3, 24, 30), FrameTimeVector=[0, 1000, 3000]),
    "a_MMStack.ome.tif": lambda path: micromanager(
        path, {(0, 0, t, 0): noise(24, 30) for t in range(3)}, Interval_ms=10
    ),
}


@pytest.mark.parametrize("name", TIMED)
def test_frames_have_their_own_times(tmp_path, name):
    TIMED[name](tmp_path / name)
    image = read_image(tmp_path / name)
    assert (image.times, image.grid.axes[0].scale) == ((0, 1, 4), 2)


def test_the_times_of_real_nd2_and_lif_files_are_those_that_they_stamp():
    assert read_image(shared("formats/cluster.nd2")).times == pytest.approx(
        (0, 10.641, 21.295), 1e-4
    )
    assert read_image(shared("formats/xz.lif")).times[:2] == (0, 0.53)


def test_colour_cameras_give_rgb_and_an_nd2_the_times_of_its_phases(tmp_path, monkeypatch):
    """No library writes ND2, so its reader is replaced."""
    import nd2
    from nd2 import structures

    rgb = noise(4, 24, 30, 3)
    phases = [structures.Period(0, ms, 0, structures.PeriodDiff(), 2) for ms in (1000, 5000)]

    class File(SimpleNamespace):
        def __enter__(self):
            return self

        def __exit__(self, *error):
            pass

    file = File(
        shape=rgb.shape,
        sizes=dict(zip("TYXS", rgb.shape, strict=True)),
        dtype=rgb.dtype,
        is_legacy=False,
        is_rgb=True,
        metadata=SimpleNamespace(channels=[]),
        attributes=SimpleNamespace(compressionType=None),
        experiment=[structures.NETimeLoop(4, 0, structures.NETimeLoopParams(phases))],
        voxel_size=lambda: (1, 1, 1),
        read_frame=lambda number: rgb[number, ..., ::-1],
        frame_metadata=[].__getitem__,
    )
    monkeypatch.setattr(nd2, "ND2File", lambda path: file)
    (tmp_path / "a.nd2").write_bytes(b"\xda\xce\xbe\x0a")
    image = read_image(tmp_path / "a.nd2")
    np.testing.assert_array_equal(image.data, rgb)
    assert image.times == (0, 1, 2, 7)
    image = read_image(lif(tmp_path / "a.lif", rgb[:1].transpose(0, 3, 1, 2), colour=True))
    red = select_channels(image, ChannelSelection(("red",)))
    np.testing.assert_array_equal(red.data[..., 0], rgb[0, ..., 0])


@pytest.mark.parametrize("axis", range(3))
def test_the_planes_of_a_volume_are_its_slices(tmp_path, axis):
    volume, sizes = noise(20, 24, 30), np.insert([0.5, 0.5], axis, 3)
    nibabel.save(nibabel.Nifti1Image(volume.T, np.diag([*sizes[::-1], 1])), tmp_path / "a.nii")
    with h5py.File(tmp_path / "a.h5", "w") as file:
        file.create_dataset("a", data=volume).attrs["element_size_um"] = sizes
    for path in tmp_path.iterdir():
        image = read_image(path)
        np.testing.assert_array_equal(image.data, np.moveaxis(volume, axis, 0))
        assert voxel_depth(image.grid) == 3


@pytest.mark.parametrize(("kind", "top"), [(2, 5), (3, 900), (5, 5), (5, 900), (6, 5), (6, 900)])
def test_pnm_keeps_its_numbers(tmp_path, kind, top):
    values = noise(24, 30, *[3] * (kind % 3 == 0), dtype=np.uint16) % (top + 1)
    binary = values.astype(">u2" if top > 255 else "u1").tobytes()
    content = binary if kind > 3 else " ".join(map(str, values.flat)).encode()
    (tmp_path / "a.pnm").write_bytes(f"P{kind}\n# 9 by 9\n30 24\r\n{top}\n".encode() + content)
    np.testing.assert_array_equal(read_image(tmp_path / "a.pnm").data, values)


def tagged(code):
    return lambda path: tifffile.imwrite(path, noise(24, 30), extratags=[(code, "d", 1, 1.0)])


def thermal(path):
    Image.fromarray(noise(24, 30)).save(path, extra=b"\xff\xe1\0\x0aFLIR\0\1\0\0")


def columns(path):
    with h5py.File(path, "w") as file:
        file["Height"] = STORED.reshape(-1, 1)


@pytest.mark.parametrize(
    ("name", "write", "words"),
    [
        ("park.tiff", tagged(50434), "preview.*Gwyddion"),
        ("jpk.tif", tagged(32834), "preview.*Gwyddion"),
        ("a.h5-jpk", columns, "Gwyddion"),
        ("a.h5", columns, "rows and columns"),
        ("a.jpg", thermal, "preview"),
        ("a.dcm", lambda path: dicom(path, STORED, ImageType=["M", "MOSAIC"]), "mosaic.*dcm2niix"),
        ("a_seg.npy", lambda path: np.save(path, {"masks": STORED}), "Cellpose"),
    ],
)
def test_a_preview_or_a_dialect_is_refused_with_the_export_that_helps(tmp_path, name, write, words):
    write(tmp_path / name)
    with pytest.raises(ValueError, match=words):
        read_image(tmp_path / name)


def test_a_small_first_page_of_8_bits_is_passed_over(tmp_path):
    with tifffile.TiffWriter(tmp_path / "a.tif") as file:
        file.write(noise(8, 10), metadata=None)
        file.write(STORED, metadata=None)
    np.testing.assert_array_equal(read_image(*list_images(tmp_path / "a.tif")).data, STORED)


@pytest.mark.parametrize("lazy", [False, True])
def test_decibels_are_not_converted_twice(tmp_path, lazy):
    power = np.random.default_rng(0).exponential(0.05, (1, 40, 50)).astype("f4") - 0.01
    power[:, :20] = -50
    convert = ChannelSelection(decibels=True)
    image = read_image(geotiff(tmp_path / "a.tif", power, nodata=-50), lazy=lazy)
    decibels = np.asarray(select_channels(image, convert).data)
    np.testing.assert_allclose(10 ** (decibels / 10), np.where(power > 0, power, np.nan)[0], 1e-5)
    for offset in (0, 20):  # a bright scene is mostly above 0 dB
        image = read_image(geotiff(tmp_path / "b.tif", decibels[None] + offset), lazy=lazy)
        with pytest.raises(ValueError, match="in dB already"):
            select_channels(image, convert)
        with pytest.raises(ValueError, match="in dB already"):
            to_decibels(image.data)


def test_a_depth_that_is_stored_before_time_is_linked(tmp_path):
    sizes = {f"PhysicalSize{axis}": size for axis, size in zip("ZYX", (2, 0.5, 0.5), strict=True)}
    tifffile.imwrite(
        tmp_path / "a.ome.tif", noise(5, 2, 24, 30), metadata={"axes": "ZTYX", **sizes}
    )
    link = stated_link(read_image(tmp_path / "a.ome.tif").grid, None)
    assert link == {"linked_axes": (0,), "spacing": (2, 0.5, 0.5, 0.5)}
