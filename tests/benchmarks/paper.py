"""The paper's experiments, on our own fields. It draws the manual's plots."""

from pathlib import Path

import numpy as np
import skimage.data
from matplotlib.figure import Figure
from matplotlib.ticker import LogLocator, NullFormatter
from PIL import Image
from skimage.segmentation import find_boundaries

from napari_regularity import misclassification
from napari_regularity.legend import CLASS_COLORS
from tests.benchmarks.report import table
from tests.fields import PAPER_METHODS, field, quietly

IMAGES = Path(__file__).parents[2] / "docs" / "images"
SWEEPS = {
    "smooth": np.geomspace(3, 80, 12),
    "tv": np.geomspace(0.15, 8, 12),
    "tvw": np.geomspace(0.15, 8, 12),
    "potts": np.geomspace(0.04, 4, 12),
}
GAPS = (0.1, 0.2, 0.3, 0.4)
# Percent wrong in the paper's figures, each on one field: its four methods, Arbeláez, Yuan.
PUBLISHED = {
    (0.5, 0.7): (18.5, 5.51, 5.33, 5.52, 19.4, 47.6),
    (0.6, 0.7): (26.0, 11.7, 10.9, 22.7, 22.5, 46.5),
    (0.2, 0.4, 0.7): (22.3, 7.54, 7.49, 9.19, 20.1, 56.05),
}


def ten_fields(h):
    return [field(h, (512, 512), seed) for seed in range(200, 210)]


def errors(h, method, smoothness=None):
    options = {"method": method, "smoothness": smoothness}
    return [
        100 * misclassification(quietly(image, len(h), **options).labels, truth)
        for image, truth in ten_fields(h)
    ]


def save(figure, name):
    for axis in (axis for plot in figure.axes for axis in (plot.xaxis, plot.yaxis)):
        if axis.get_scale() == "log":
            axis.set(major_locator=LogLocator(subs=(1, 3)), minor_formatter=NullFormatter())
            axis.set_major_formatter("{x:g}")
    path = IMAGES / f"{name}.png"
    figure.savefig(path, dpi=90)
    Image.open(path).convert("RGB").quantize(128).save(path, optimize=True)


def against_smoothness():
    figure = Figure((10, 6.6), layout="constrained")
    rows = []
    for axes, (h, published) in zip(
        figure.subplots(3, 4, sharey=True), PUBLISHED.items(), strict=True
    ):
        best = []
        for plot, method in zip(axes, PAPER_METHODS, strict=True):
            found = [errors(h, method, smoothness) for smoothness in SWEEPS[method]]
            low, median, high = np.percentile(found, [25, 50, 75], axis=1)
            chosen = [quietly(x, len(h), method=method).smoothness for x, _ in ten_fields(h)]
            plot.fill_between(SWEEPS[method], low, high, alpha=0.25)
            plot.loglog(SWEEPS[method], median)
            plot.plot(np.median(chosen), np.median(errors(h, method)), "k*", label="automatic")
            plot.set(title=f"{method}, h = {', '.join(map(str, h))}", xlabel="smoothness")
            best.append(median.min())
        axes[0].set_ylabel("% wrong")
        ours = (f"{a:.2f} ({b})" for a, b in zip(best, published[:4], strict=True))
        rows.append([", ".join(map(str, h)), *ours, *(f"({value})" for value in published[4:])])
    figure.axes[0].legend()
    save(figure, "error-against-smoothness")
    header = ["h", *PAPER_METHODS, "Arbeláez", "Yuan"]
    table("Median percent wrong at the best smoothness (the paper's figure)", header, rows)


def against_gap():
    figure = Figure((8, 3), layout="constrained")
    for plot, low in zip(figure.subplots(1, 2, sharey=True), (0.2, 0.5), strict=True):
        for method in (*PAPER_METHODS, "signature"):
            means = [np.mean(errors((low, low + gap), method)) for gap in GAPS]
            plot.semilogy(GAPS, means, "o-", label=method)
        plot.set(title=f"h = {low} outside the ellipse", xlabel="Δh", xticks=GAPS)
    figure.axes[0].set_ylabel("% wrong")
    figure.legend(*plot.get_legend_handles_labels(), loc="outside right center")
    save(figure, "error-against-gap")


def per_region():
    def cell(h, method):
        found = [quietly(x, len(h), method=method).regions["h"] for x, _ in ten_fields(h)]
        pairs = zip(np.mean(found, axis=0), np.std(found, axis=0, ddof=1), strict=True)
        return ", ".join(f"{mean:.3f} ± {deviation:.3f}" for mean, deviation in pairs)

    methods = ("tv", "potts")
    rows = ([", ".join(map(str, h)), *(cell(h, m) for m in methods)] for h in PUBLISHED)
    table("h re-estimated per region: mean ± deviation over ten fields", ["h", *methods], rows)


def photographs():
    figure = Figure((10, 4.2), layout="constrained")
    methods = (*PAPER_METHODS, "signature")
    for axes, name in zip(figure.subplots(2, 5), ("coffee", "immunohistochemistry"), strict=True):
        image = getattr(skimage.data, name)()
        grey = image.mean(axis=-1) if image.ndim == 3 else image
        for plot, method in zip(axes, methods, strict=True):
            labels = quietly(image, method=method).labels
            plot.imshow(np.where(find_boundaries(labels), 255, grey), cmap="gray")
            colours = ["#00000000", *CLASS_COLORS[:2]]
            plot.contourf(labels, [-0.5, 0.5, 1.5, 2.5], colors=colours, alpha=0.35)
            plot.set(title=method, xticks=[], yticks=[])
    save(figure, "photographs")


def main():
    IMAGES.mkdir(exist_ok=True)
    for experiment in (against_smoothness, against_gap, per_region, photographs):
        experiment()


if __name__ == "__main__":
    main()
