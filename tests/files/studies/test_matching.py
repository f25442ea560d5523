"""Strokes lie on the pixels that they were painted on, or are held back."""

import h5py
import nibabel
import numpy as np
import pytest
import tifffile
import zarr

from napari_regularity import read_image
from napari_regularity.files.matching import describe_outdated, match_files, take_fingerprint
from napari_regularity.files.project import PackedLabels, ProjectImage
from tests.files.examples import noise
from tests.files.instruments import dicom
from tests.files.test_values import item, netcdf, packed_geotiff

PLANE, VOLUME = noise(24, 24, dtype=np.int16), noise(20, 20, 20, dtype=np.int16)
SERIES = noise(3, 2, 24, 30, dtype=np.int16)


def hdf5(path, values, **attributes):
    with h5py.File(path, "w") as file:
        file.create_dataset("a", data=values).attrs.update(attributes)


def enhanced(path):
    groups = [
        item(
            PlanePositionSequence=item(ImagePositionPatient=[0, 0, z]),
            FrameContentSequence=item(TemporalPositionIndex=t),
        )[0]
        for t, z in [(2, 2), (1, 0), (2, 0), (1, 2), (1, 1), (2, 1)]
    ]
    shared = item(PlaneOrientationSequence=item(ImageOrientationPatient=[1, 0, 0, 0, 1, 0]))
    stated = {"SharedFunctionalGroupsSequence": shared, "PerFrameFunctionalGroupsSequence": groups}
    dicom(path, SERIES.reshape(6, 24, 30), **stated)


def named_zarr(path, values, names):
    zarr.create_array(path, data=values, dimension_names=list(names))


# How to write each file, and the pixels that release 0.1 read from it.
FILES = {
    "bare.nc": (lambda path: netcdf(path, "yx", PLANE), PLANE[::-1]),
    "placed.nc": (lambda path: netcdf(path, ("lat", "lon"), SERIES[0, 0]), SERIES[0, 0, ::-1]),
    "turned.nc": (
        lambda path: netcdf(path, ("time", "depth", "lon", "lat"), SERIES.swapaxes(2, 3)),
        SERIES.swapaxes(2, 3).reshape(6, 30, 24)[:, ::-1],
    ),
    "series.nc": (
        lambda path: netcdf(path, ("time", "depth", "lat", "lon"), SERIES),
        SERIES.reshape(6, 24, 30)[:, ::-1],
    ),
    "enhanced.dcm": (enhanced, SERIES.reshape(6, 24, 30)),
    "xy.h5": (lambda path: hdf5(path, PLANE, axes="xy"), PLANE),
    "xyz.h5": (lambda path: hdf5(path, VOLUME, axes="xyz"), VOLUME.T),
    "sliced.h5": (lambda path: hdf5(path, VOLUME, element_size_um=[1, 1, 4]), VOLUME),
    "xy.zarr": (lambda path: named_zarr(path, PLANE, "xy"), PLANE),
    "yxt.zarr": (lambda path: named_zarr(path, VOLUME, "yxt"), VOLUME),
    "coronal.nii": (
        lambda path: nibabel.save(nibabel.Nifti1Image(VOLUME.T, np.diag([1, 4, 1, 1])), path),
        VOLUME,
    ),
    "plain.tif": (lambda path: tifffile.imwrite(path, VOLUME), VOLUME),
}


def painted(path, pixels, fingerprint=""):
    """Strokes that depend on the value of each pixel, and so show where they belong."""
    strokes, mask = PackedLabels.of(pixels % 5), PackedLabels.of(pixels % 2)
    stated = {"scribbles": strokes, "mask": mask, "fingerprint": fingerprint}
    return ProjectImage("a", (path,), shape=pixels.shape, **stated)


@pytest.mark.parametrize("name", FILES)
def test_strokes_of_version_1_move_with_their_pixels_and_only_once(tmp_path, name):
    write, as_it_was_read = FILES[name]
    write(path := tmp_path / name)
    image, pixels = match_files(painted(path, as_it_was_read)), read_image(path).data
    np.testing.assert_array_equal(image.scribbles.unpacked(), pixels % 5)
    np.testing.assert_array_equal(image.mask.unpacked(), pixels % 2)
    assert (image.held, match_files(image)) == ((), image)


def test_classes_of_version_1_are_outdated_only_where_axes_or_values_have_changed(tmp_path):
    volume = nibabel.Nifti1Image(VOLUME, np.eye(4))
    volume.header.set_slope_inter(2, 5)
    nibabel.save(volume, tmp_path / "scaled.nii")
    packed_geotiff(tmp_path / "scaled.tif")
    dicom(tmp_path / "plain.dcm", SERIES[0])
    dicom(tmp_path / "white.dcm", PLANE, PhotometricInterpretation="MONOCHROME1")
    for name in ("bare.nc", "placed.nc", "plain.tif"):
        FILES[name][0](tmp_path / name)
    paths = sorted(tmp_path.iterdir())
    outdated = [path.name for path in paths if describe_outdated([painted(path, PLANE)])]
    assert outdated == ["bare.nc", "scaled.tif", "white.dcm"]
    assert not describe_outdated([painted(path, PLANE, "+-") for path in paths])


def test_strokes_of_version_1_on_planes_that_are_channels_now_are_held_back(tmp_path):
    named_zarr(path := tmp_path / "a.zarr", VOLUME, ("band", "y", "x"))
    image = match_files(old := painted(path, VOLUME))
    assert (image.scribbles, image.mask, list(image.held)) == (None, None, old.paintings)


@pytest.mark.parametrize("shape", [(40, 50), (5, 40, 50), (3300, 3300)])
def test_a_copy_keeps_the_strokes_and_another_image_does_not(tmp_path, shape):
    pixels, path = noise(*shape), tmp_path / "a.npy"
    strokes = np.broadcast_to(np.uint8(1), shape)
    image = painted(path, strokes, take_fingerprint(pixels, None))
    np.save(path, 3 * pixels.astype("f4") - 7)
    assert match_files(image) == image

    half_blank = pixels * (np.arange(shape[-1]) < shape[-1] // 2)
    for other in (pixels[..., ::-1], np.roll(pixels, 1, -1), half_blank):
        np.save(path, other)
        held = match_files(image)
        assert (held.scribbles, held.mask, list(held.held)) == (None, None, image.paintings)
    np.save(path, pixels)
    assert match_files(held) == image
