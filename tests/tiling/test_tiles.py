import dask
import dask.array as da
import numpy as np
import pytest
import zarr
from distributed import Client, LocalCluster

from napari_regularity import estimate_regularity, misclassification, phantom, synthesize, tiling
from napari_regularity.estimation import survey
from napari_regularity.progress import Cancelled, report_progress
from tests.fields import UNAIDED, quietly, strokes

SIDE = 512
TRUTH = np.ones((1300, 1500), np.uint8)
TRUTH[200:, :1000] = phantom("three_regions", (1100, 1000))  # the top right tiles hold one texture
IMAGE = synthesize(np.array([0.3, 0.5, 0.7])[TRUTH - 1], seed=0)
IMAGE[700:, 1000:] = np.nan
TRUTH[700:, 1000:] = 0


@pytest.fixture(autouse=True)
def small_tiles(monkeypatch):
    monkeypatch.setattr(tiling, "TILE", SIDE)


@pytest.fixture
def fit_on_samples(monkeypatch):
    def activate():
        monkeypatch.setattr(survey, "WHOLE_PIXELS", 1000)
        monkeypatch.setattr(survey, "SAMPLE_PIXELS", 1_500_000)

    return activate


@pytest.mark.parametrize("method", UNAIDED)
def test_tiles_agree_with_the_image_in_one_piece(method, fit_on_samples):
    whole = quietly(IMAGE, 3, method=method)
    fit_on_samples()
    tiled = quietly(da.from_array(IMAGE, chunks=(300, 411)), 3, method=method)
    assert all(isinstance(a, da.Array) for a in (tiled.labels, tiled.regularity, tiled.confidence))
    labels, regularity = dask.compute(tiled.labels, tiled.regularity)

    different = labels != whole.labels
    assert different.mean() < 0.005
    assert different[:, SIDE - 4 : SIDE + 4].mean() < 0.01
    assert np.nanmean(np.abs(regularity - whole.regularity)) < 0.015
    np.testing.assert_array_equal(np.isnan(regularity), TRUTH == 0)
    np.testing.assert_array_equal(tiled.regions["area"], np.bincount(labels.ravel())[1:])
    np.testing.assert_allclose(tiled.regions["h"], whole.regions["h"], atol=0.003)
    assert (
        np.abs(tiled.confidence[:SIDE, :SIDE].compute() - whole.confidence[:SIDE, :SIDE]).mean()
        < 0.02
    )


def test_the_map_of_h_has_no_seams():
    lazy = estimate_regularity(zarr.array(IMAGE, chunks=(256, 256)))
    assert isinstance(lazy, da.Array)
    difference = np.abs(lazy.compute() - estimate_regularity(IMAGE))
    assert np.nanquantile(difference, 0.9999) < 1e-3


def test_a_large_array_in_memory_goes_by_tiles_and_gives_arrays(fit_on_samples):
    fit_on_samples()
    result = quietly(IMAGE, 3, method="tv")
    assert isinstance(result.labels, np.ndarray)
    assert isinstance(estimate_regularity(IMAGE), np.ndarray)
    assert misclassification(result.labels, TRUTH) < 0.02


def test_scribbles_are_found_in_a_large_image(fit_on_samples):
    fit_on_samples()
    truth = np.uint8([0, 6, 2, 4])[TRUTH]
    result = quietly(da.from_array(IMAGE, chunks=400), scribbles=strokes(truth), method="tv")
    assert misclassification(result.labels, truth) < 0.02


def test_a_lazy_stack_with_channels_and_a_mask():
    planes = np.stack([IMAGE[:600, :700], IMAGE[600:1200, :700]])
    stack = np.stack([planes, planes**3], axis=1)
    options = {"channel_axis": 1, "channel": 0, "mask": np.indices((600, 700))[1] > 40}
    whole, tiled = (
        quietly(stack, 3, **options),
        quietly(da.from_array(stack, chunks=257), 3, **options),
    )
    streamed = np.zeros_like(whole.labels)
    for index, labels, _ in tiled.tiles():
        streamed[index] = labels
    np.testing.assert_array_equal(streamed, tiled.labels.compute())
    assert np.mean(streamed != whole.labels) < 0.005
    np.testing.assert_allclose(tiled.plane_regions["area"], whole.plane_regions["area"], atol=2000)


def test_a_huge_image_is_only_sampled():
    read = []

    def block(block_id=None):
        read.append(block_id)
        return IMAGE[400:912, 300:812]

    huge = da.map_blocks(block, chunks=((512,) * 80,) * 2, meta=np.empty((0, 0), np.float32))
    result = quietly(huge, 3, method="tv")
    assert result.labels.shape == (40960, 40960)
    assert len(read) < 60
    read.clear()
    assert result.labels[20000:20010, 20000:20010].compute().all()
    assert len(read) <= 9


def test_data_that_the_samples_miss_is_still_found(fit_on_samples, monkeypatch):
    fit_on_samples()
    monkeypatch.setattr(survey, "spread_windows", lambda *_: [np.s_[900:1284, 1100:1484]])
    assert misclassification(quietly(da.from_array(IMAGE), 3, method="tv").labels, TRUTH) < 0.02


def test_a_stream_can_be_cancelled():
    def cancel(fraction):
        if fraction > 0.2:
            raise Cancelled

    result = quietly(da.from_array(IMAGE), 3, method="tv")
    with report_progress(cancel), pytest.raises(Cancelled):
        list(result.tiles())
    assert result.regions["area"].sum() == np.count_nonzero(TRUTH)


def test_on_a_cluster_that_loses_a_worker(tmp_path):
    store = zarr.create_array(tmp_path / "image.zarr", data=IMAGE, chunks=(400, 400))
    expected = quietly(store, 3, method="tv").labels.compute()
    options = {"n_workers": 2, "threads_per_worker": 1, "dashboard_address": None}
    with LocalCluster(host="127.0.0.1", **options) as cluster, Client(cluster) as client:
        result, streamed = quietly(store, 3, method="tv"), np.zeros_like(expected)
        workers = set(client.nthreads())
        for n, (index, labels, _) in enumerate(result.tiles()):
            streamed[index] = labels
            if n == 1:
                cluster.workers[0].process.process._process.kill()
        np.testing.assert_array_equal(streamed, expected)
        np.testing.assert_array_equal(result.labels.compute(), expected)
        assert set(client.nthreads()) != workers

        persisted = quietly(client.persist(da.from_zarr(store)), 3, method="tv")
        np.testing.assert_array_equal(persisted.labels.compute(), expected)
