"""The figures of docs/measuring.md on objects, noise and blur. Arguments name parts."""

import resource
import subprocess
import sys

import numpy as np
from PIL import Image
from scipy import ndimage

from napari_regularity import phantom, synthesize
from napari_regularity.estimation.parameters import WaveletParameters
from napari_regularity.images.source import open_source
from napari_regularity.measurement.noise import noise_warnings
from tests.benchmarks.report import best_times, table
from tests.fields import quietly
from tests.objects import as_jpeg, covered, grid, measured, objects_on_ground, through_camera
from tests.shared_data import DATA

EXPONENTS = (0.2, 0.35, 0.5, 0.65, 0.8)
WHOLE = np.ones((512, 512), np.uint8)


def objects():
    def row(side, discs, c2, n_fields):
        labels, parts = grid((1040, 1040), side, discs=discs), []
        for n in range(n_fields * len(EXPONENTS)):
            h = EXPONENTS[n % len(EXPONENTS)]
            found = measured(objects_on_ground(labels, h, c2, seed=7000 + n), labels)
            widths = found["h_high"] - found["h_low"]
            errors = found["h"] - h, found["c2"] - c2
            parts.append([*errors, widths / 2, covered(found, "h", h), covered(found, "c2", c2)])
        means = np.reshape(np.mean(parts, axis=-1), (n_fields, len(EXPONENTS), -1)).mean(axis=0)
        _, bias, half, *shares = means.mean(axis=0)
        name = f"{side}, {'disc' if discs else 'square'}"
        count = labels.max() * len(parts)
        return name, c2, count, np.abs(means[:, 0]).max(), half, bias, *(100 * s for s in shares)

    cases = [(22, False), (32, True), (32, False), (64, False), (128, False), (256, False)]
    rows = [(*case, 0, 1 + case[0] // 100) for case in cases]
    rows += [(side, False, -0.04, 1 + side // 100) for side in (32, 64, 256)]
    header = ["Side", "c2", "Objects", "Largest bias of h", "Half-width of h", "Bias of c2"]
    table("Objects", [*header, "h covered, %", "c2 covered, %"], (row(*case) for case in rows))


def classes():
    def row(name, count, side, n_fields):
        hits, halves = [], []
        for seed in range(9000, 9000 + n_fields):
            random = np.random.default_rng(seed)
            gap = random.uniform(0.1, 0.4) if count == 2 else random.uniform(0.17, 0.24)
            h = random.uniform(0.1, 0.9 - gap * (count - 1)) + gap * np.arange(count)
            layout = phantom(name, (side, side), seed=seed)
            found = quietly(
                synthesize(random.permutation(h)[layout - 1], seed=seed), count, method="tv"
            ).regions
            known = np.isfinite(found["h"])
            hits.extend(covered(found, "h", h)[known])
            halves.extend((found["h_high"] - found["h_low"])[known] / 2)
        return name, side, len(hits), 100 * np.mean(hits), np.median(halves), np.max(halves)

    cases = [
        ("ellipse", 2, 128, 200), ("ellipse", 2, 256, 200), ("ellipse", 2, 512, 120),
        ("three_regions", 3, 384, 70), ("voronoi", 4, 512, 50), ("thin_shapes", 2, 384, 60),
    ]  # fmt: skip
    header = ["Layout", "Side", "Classes", "Covered, %", "Median half-width", "Largest"]
    table("Intervals of segment", header, (row(*case) for case in cases))


def _large(count):
    image = np.tile(synthesize(np.full((1024, 1024), 0.5), seed=0), (4, 4))
    across = np.arange(4096, dtype=np.int32) * round(count**0.5) // 4096
    down = np.arange(4096, dtype=np.int32) * -(-count // (across[-1] + 1)) // 4096
    return image, down[:, None] * (across[-1] + 1) + across + 1


def _peak(count):
    measured(*_large(count))
    print(resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1e6)


def scale():
    def peak(count):
        code = f"from tests.benchmarks.measuring import _peak; _peak({count})"
        return float(subprocess.check_output([sys.executable, "-c", code]))

    peaks = {count: peak(count) for count in (2, 100_000)}  # first, as a child inherits our peak
    cases = {count: _large(count) for count in peaks}
    times = best_times({n: lambda c=case: measured(*c) for n, case in cases.items()}, repeats=1)
    rows = ((cases[n][1].max(), t, t / times[2], peaks[n]) for n, t in times.items())
    table("A 4096² image", ["Objects", "Seconds", "Ratio", "Peak of the process, GB"], rows)


def _fields(count):
    exponents = EXPONENTS * (count // len(EXPONENTS))
    return [
        (h, synthesize(np.full(WHOLE.shape, h), seed=3000 + n)) for n, h in enumerate(exponents)
    ]


def _is_noisy(image):
    return bool(noise_warnings([open_source(image).read(np.s_[:, :])], WaveletParameters()))


def camera():
    fields = _fields(40)

    def row(name, degrade, pairs=fields, known=None):
        found = []
        for seed, (h, sharp) in enumerate(pairs):
            image, noise = degrade(sharp, seed), known and known * np.diff(sharp).std()
            t = measured(image, WHOLE, correct=True, noise=noise)
            errors = t["h_uncorrected"][0] - h, t["h"][0] - h
            found.append([*errors, np.isfinite(t["blur"][0]), covered(t, "h", h)[0]])
        plain, error, fits, hits = np.transpose(found)
        rms = (float(np.sqrt(np.mean(e**2))) for e in (plain, error))
        return name, len(pairs), *rms, int(fits.sum()), int((fits * hits).sum())

    def through(noise, blur):
        return lambda image, seed: through_camera(image, noise, blur, seed)

    def optics(image, seed):
        return through_camera(ndimage.gaussian_filter(image, 2)[::2, ::2], 0.5, seed=seed)

    def rows():
        for case in [(0, 0), (0.5, 0), (1, 0), (2, 0), (0, 0.5), (0, 1), (0.5, 0.5), (1, 0.5)]:
            yield row("noise {}, blur {}".format(*case), through(*case))
        yield row("noise 1, blur 1", through(1, 1))
        yield row("noise 1, blur 1, noise given", through(1, 1), known=1)
        yield row("noise 2, blur 1", through(2, 1))
        fine = [
            (h, synthesize(np.full((1024, 1024), h), seed=n, trend=32))
            for n, h in enumerate(EXPONENTS * 4)
        ]
        yield row("noise 0.5, blur 1 before sampling", optics, fine)
        for quality in (50, 75, 90, 95):
            yield row(f"JPEG {quality}", lambda image, _, q=quality: as_jpeg(image, q), fields[:10])

    header = ["Camera", "Fields", "Plain, rms error", "correct=True", "Fitted", "Of those, covered"]
    table("Noise and blur", header, rows())


def floor():
    cases = []
    for seed, (h, sharp) in enumerate(_fields(20)):
        for noise in (0, 0.25, 0.5, 1, 2):
            image = through_camera(sharp, noise, seed=seed)
            cases.append((noise, h - measured(image, WHOLE)["h"][0], _is_noisy(image)))
    noise, bias, warned = np.transpose(cases)
    groups = {
        "Clean": warned[noise == 0],
        "Noise lowers h by under 0.07": warned[(noise > 0) & (bias < 0.07)],
        "By 0.07 to 0.12": warned[(bias >= 0.07) & (bias < 0.12)],
        "By more": warned[bias >= 0.12],
    }
    layouts = [phantom(name, (384, 384)) for name in ("ellipse", "three_regions", "voronoi")]
    mixed = [
        synthesize(np.random.default_rng(n).uniform(0.15, 0.9, 4)[layout - 1], c2=c2, seed=n)
        for n, (layout, c2) in enumerate(zip(layouts * 20, (0, -0.06) * 30, strict=True))
    ]
    groups["Clean, several textures"] = list(map(_is_noisy, mixed))
    if real := [np.array(Image.open(path)) for path in sorted(DATA.glob("real/*/??.png"))]:
        groups["Real images"] = list(map(_is_noisy, real))
        fits = [measured(i, np.ones(i.shape[:2], bool), correct=True)["blur"][0] for i in real]
        print(f"\nThe camera's model fits {np.isfinite(fits).sum()} of {len(real)} real images.")
    rows = ((name, len(flags), int(np.sum(flags))) for name, flags in groups.items())
    table("The warning of noise", ["Images", "Count", "Warned of"], rows)


if __name__ == "__main__":
    parts = {part.__name__: part for part in (objects, classes, scale, camera, floor)}
    for name in sys.argv[1:] or parts:
        parts[name]()
