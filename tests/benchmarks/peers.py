"""`signature` beside two common recipes, on the same images and scribbles."""

import time

import numpy as np
from scipy import fft, ndimage
from skimage.feature import multiscale_basic_features
from skimage.filters import gabor_kernel
from sklearn.cluster import KMeans
from sklearn.ensemble import RandomForestClassifier

from napari_regularity import misclassification
from tests.benchmarks.report import shared_sets, table
from tests.fields import field, quietly
from tests.shared_data import DATA
from tests.textures import aerial, cloud, outex, photographs, slanted_strokes

BLURS = (2, 4, 8, 16, 24)  # pixels; a peer gets the one that suits each set best, by the truth


def forest(image, scribbles, channel_axis):
    """The labels for each blur of the votes, from none. The rest is scikit-image's own example."""
    features = multiscale_basic_features(
        image, sigma_min=1, sigma_max=16, channel_axis=channel_axis
    )
    model = RandomForestClassifier(50, max_depth=10, random_state=0)
    model.fit(features[scribbles > 0], scribbles[scribbles > 0])
    votes = model.predict_proba(features.reshape(scribbles.size, -1)).reshape(*scribbles.shape, -1)
    for blur in (0, *BLURS):
        yield model.classes_[ndimage.gaussian_filter(votes, (blur, blur, 0)).argmax(axis=-1)]


def gabor(image, n_classes):
    """The labels for each blur of the log moduli, at five frequencies and four orientations."""
    padded = np.pad(image - image.mean(), 80, "symmetric").astype(np.float32)
    spectrum, moduli = fft.fft2(padded), []
    for frequency in 0.4 / 2.0 ** np.arange(5):
        for angle in np.arange(4) * np.pi / 4:
            kernel = gabor_kernel(frequency, angle)
            response = fft.ifft2(spectrum * fft.fft2(kernel - kernel.mean(), padded.shape))
            top, left = (80 + n // 2 for n in kernel.shape)
            moduli.append(np.abs(response)[top:, left:][: image.shape[0], : image.shape[1]])
    for blur in BLURS:
        smooth = ndimage.gaussian_filter(np.array(moduli)[:, ::2, ::2], (0, blur / 2, blur / 2))
        features = np.log(smooth).reshape(len(smooth), -1).T
        features = (features - features.mean(axis=0)) / features.std(axis=0)
        model = KMeans(n_classes, n_init=5, random_state=0).fit(features[::7])
        labels = 1 + model.predict(features).reshape(smooth.shape[1:])
        yield labels.repeat(2, axis=0).repeat(2, axis=1)[: image.shape[0], : image.shape[1]]


def ours(image, **options):
    yield quietly(image, method="signature", **options).labels


def scored(attempts, truths, match):
    """The mean percent wrong for each setting, and the mean CPU seconds to the first labels."""
    errors, seconds = [], []
    for attempt, truth in zip(attempts, truths, strict=True):
        start = time.process_time()
        first = next(attempt)
        seconds.append(time.process_time() - start)
        errors.append([misclassification(one, truth, match=match) for one in (first, *attempt)])
    return 100 * np.mean(errors, axis=0), np.mean(seconds)


def unsupervised(name, pairs):
    truths = [truth for _, truth in pairs]
    own, own_time = scored((ours(i, n_classes=int(t.max())) for i, t in pairs), truths, True)
    peer, peer_time = scored((gabor(i.astype(float), int(t.max())) for i, t in pairs), truths, True)
    return name, own[0], peer.min(), own_time, peer_time


def supervised(name, images, channel_axis=None):
    truths = [truth for _, truth, _ in images]
    options = {"channel_axis": channel_axis, "brightness": channel_axis is not None}
    own, own_time = scored((ours(i, scribbles=s, **options) for i, _, s in images), truths, False)
    peer, peer_time = scored((forest(i, s, channel_axis) for i, _, s in images), truths, False)
    return name, own[0], peer[0], peer.min(), own_time, peer_time


def painted(pairs):
    return [(image, truth, slanted_strokes(truth, n)) for n, (image, truth) in enumerate(pairs)]


def main():
    sets = shared_sets(["fbm_06-07", "fgn_05-07", "fgn_05-06"])
    sets["Brick, grass, gravel"] = [photographs(seed) for seed in range(3)]
    sets["0.4, 0.7, thin shapes"] = [
        field((0.4, 0.7), (512, 512), s, "thin_shapes") for s in (0, 1)
    ]
    scribbled = [(name, painted(pairs)) for name, pairs in sets.items()]
    if DATA.exists():
        bands, truth = cloud()
        sets["Outex"] = [mosaic[:2] for mosaic in outex()]
        scribbled += [
            ("Outex", outex()),
            ("Aerial", aerial(), -1),
            ("Clouds", painted([(np.moveaxis(bands, 0, -1), truth)] * 3), -1),
        ]
    next(ours(field()[0]))  # loads the compiled kernels

    header = ["Images", "signature", "Gabor, best blur", "signature (s)", "Gabor (s)"]
    table("Percent wrong without scribbles", header, (unsupervised(*item) for item in sets.items()))
    header = ["Images", "signature", "Forest", "Forest, best blur", "signature (s)", "Forest (s)"]
    table("Percent wrong with scribbles", header, (supervised(*item) for item in scribbled))


if __name__ == "__main__":
    main()
