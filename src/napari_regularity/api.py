"""The public functions that estimate, segment, train and measure."""

import math
from collections.abc import Iterable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import replace
from typing import Any, Literal, NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from napari_regularity.checks import explicit_arguments, mark_default
from napari_regularity.estimation.denoising import Denoiser
from napari_regularity.estimation.parameters import EstimationSettings, Scales
from napari_regularity.exceptions import emit_warnings
from napari_regularity.files.annotations import Annotation
from napari_regularity.files.arguments import (
    measuring_scale,
    name_classes,
    unpack_image,
    unpack_scribbles,
)
from napari_regularity.files.image import ImageFile
from napari_regularity.images.axes import refuse_bands_as_planes
from napari_regularity.images.source import (
    Array,
    ImageLike,
    broadcast_over_planes,
    broadcast_to_image,
    open_source,
)
from napari_regularity.images.stacks import check_spacing, stated_link
from napari_regularity.legend import Legend
from napari_regularity.measurement.objects import MeasureSettings, measure_objects
from napari_regularity.methods.arguments import changed_arguments, make_settings
from napari_regularity.methods.settings import Settings
from napari_regularity.pipeline.classes import Classes, FittedClasses, fitted_classes
from napari_regularity.pipeline.pipeline import Pipeline, ScribbledImage, learn_shared_classes
from napari_regularity.pipeline.result import Segmentation


def estimate_regularity(
    image: ImageLike | ImageFile,
    *,
    denoise: Literal["tv", "tgv"] | None = None,
    smoothness: float | None = None,
    wavelet: str = "db2",
    scales: Scales = "auto",
    gamma: float = 1.0,
    weighting: str = "count",
    quantity: str = "leaders",
    calibrate: bool = True,
    correct: bool = True,
    mask: ImageLike | Annotation | None = None,
    channel_axis: int | None = None,
    channel: int | None = None,
) -> Array:
    """Estimate the local Hölder exponent h at each pixel: low where rough, high where smooth.

    Wavelet leaders grow across scales as ``2^(j (h + γ))``, so h is the slope of their logarithm
    against j, less γ (Pustelnik, Wendt, Abry and Dobigeon 2016, doi:10.1109/TCI.2016.2594139).
    Single pixels are noisy unless the map is denoised.

    Parameters
    ----------
    image
        Real numbers, in a NumPy, Dask or Zarr array. Axes before the last two are a stack of
        planes. NaN, infinities, masked entries and flat areas are missing.
        An image from `read_image` brings its channels, missing pixels and pixel size along.
    denoise
        ``"tv"``, total variation, suits regions of one h each. ``"tgv"``, total generalized
        variation, also follows an h that varies smoothly, and leaves no stairs on it.
    smoothness
        The weight of that denoising. None chooses it from the image.
    wavelet
        A discrete wavelet of PyWavelets. h is measurable up to its number of vanishing moments.
    scales
        The finest and the coarsest scale j, whose details are about ``2^j`` pixels wide.
        ``"auto"`` skips the scales that an enlarged image has no texture at.
    gamma
        Weights each coefficient by ``2^(jγ)``, so that leaders exist for rough images too.
    weighting
        ``"count"`` trusts a scale by its number of independent coefficients, ``"equal"`` all alike.
    quantity
        ``"leaders"``, or plain wavelet ``"coefficients"``.
    calibrate
        Turn the slope into h. False gives the paper's raw map, which reads low at fine scales.
    correct
        Take the sensor's aperture, blur and noise out of a calibrated map, where a power law fits
        the image. False takes the pixels for samples at points.
    mask
        True where the image counts. One plane of it serves a whole stack.
    channel_axis
        The axis of colours or bands. By default a last axis of length 1, 3 or 4.
    channel
        The index of the one channel to use. By default, the luminance of all.

    Returns
    -------
    Float32 of the image's shape less its channel axis, NaN where missing; lazy for a lazy image.

    Examples
    --------
    >>> h = estimate_regularity(synthesize(np.full((512, 512), 0.7), seed=0))
    >>> print(f"{h.mean():.1f}")
    0.7
    """
    settings = EstimationSettings(
        wavelet=wavelet,
        scales=scales,
        gamma=gamma,
        weighting=weighting,
        quantity=quantity,
        calibrate=calibrate,
        correct=correct,
        channel=channel,
    )
    denoiser = Denoiser(denoise, smoothness)
    pipeline = Pipeline(*unpack_image(image, mask, channel_axis, channel=settings.channel))
    estimate = pipeline.estimate(settings, denoiser)
    emit_warnings(estimate.warnings)
    return estimate.h


def segment(
    image: ImageLike | ImageFile,
    n_classes: int | Literal["auto"] = mark_default(2),
    *,
    method: str = mark_default("auto"),
    smoothness: float | None = mark_default(None),
    mask: ImageLike | Annotation | None = None,
    channel_axis: int | None = None,
    channel: int | None = mark_default(None),
    scribbles: ImageLike | Annotation | None = None,
    previous: Segmentation | None = None,
    ignored: Iterable[int | str] | None = None,
    brightness: bool = mark_default(False),
    orientation: bool = mark_default(True),
    thresholds: Sequence[float] | None = mark_default(None),
    min_area: float = mark_default(0),
    classes: Classes | None = None,
    wavelet: str = mark_default("db2"),
    scales: Scales = mark_default("auto"),  # noqa: B008
    gamma: float = mark_default(1.0),
    weighting: str = mark_default("count"),
    quantity: str = mark_default("leaders"),
    calibrate: bool = mark_default(True),
    correct: bool = mark_default(True),
    rho: float = mark_default(1.0),
    eta: float | tuple[float, float] = mark_default(math.inf),
    cue: str = mark_default("both"),
    keep_flat: bool = mark_default(True),
    keep_surround: bool = mark_default(False),
    table_scales: Scales = mark_default("auto"),  # noqa: B008
    linked_axes: int | Sequence[int] | None = mark_default(None),
    spacing: Sequence[float] | None = mark_default(None),
    link_strength: float | None = mark_default(None),
    features: str = mark_default("wavelet"),
    intensity: str = mark_default("relative"),
    pixel_size: str | float | None = None,
    channel_names: Sequence[str] | None = None,
    **options: object,
) -> Segmentation:
    """Split an image into regions by texture.

    Parameters
    ----------
    image, mask, channel_axis, channel, wavelet, scales, gamma, weighting, quantity, calibrate
        As for `estimate_regularity`. All planes of a stack share one set of classes.
    correct
        As for `estimate_regularity`, and for the tables as for `measure`.
    n_classes
        2 to 32, or ``"auto"``, which may also find 1.
    method
        ``"auto"`` tries several of the methods below and takes the best. With `scribbles` it is
        ``"trained"``, and an option that only some methods have picks one of those.
        ``"trained"`` learns from `scribbles`. ``"clusters"`` groups by colour and texture.
        ``"signature"`` uses the energy of all scales, orientations and channels, not h alone.
        ``"multifractal"`` splits by c2, and numbers the classes from even to bursty.
        ``"tv"`` denoises the map of h by total variation and thresholds it. ``"tvw"`` also learns
        the regression weights, ``"potts"`` finds the labels directly, and ``"smooth"`` only blurs.
    smoothness
        The weight λ of total variation, or for ``"smooth"`` the blur's σ in pixels.
        None chooses it from the image.
    scribbles
        Labels 1..255 painted on a few pixels, 0 elsewhere. They set the classes and their numbers.
    previous
        The result that the user was looking at. `scribbles` then holds all strokes, and the new
        ones correct that result, whose settings and names stay. A stroke that is gone leaves no
        trace. Only ``"trained"`` goes on from a result; other methods start afresh.
    ignored
        The labels or names of classes, such as glass or cloud, that get no share.
    brightness
        For ``"signature"``: let brightness and colour count too, and flat areas be data.
    orientation
        For ``"signature"``: False makes a texture one class whichever way round it lies.
    thresholds
        For ``"smooth"``, ``"tv"`` and ``"tvw"``: the values of h between the classes.
    min_area
        Fragments with fewer pixels are merged into their surroundings.
    classes
        The ``classes`` of an earlier result. Nothing is learned anew, and their settings apply;
        only `smoothness`, `thresholds`, `min_area`, `calibrate`, `correct`, `channel` and the link
        can still be set. Any other argument that is given must agree with them.
    rho, eta
        For ``"tvw"``: how closely the weights keep to the fixed ones, and the price (η1, η2) of
        breaking their two constraints. A finite `eta` runs the paper's Algorithm 1.
    cue
        For ``"clusters"``: ``"colour"``, ``"hue"``, fine or ``"broad"`` ``"contrast"``, ``"both"``
        colour and contrast, or ``"all"``, which lets the image weigh colour and every scale.
    keep_flat
        For ``"clusters"``: False gives flat areas label 0, as suits an empty border.
    keep_surround
        Segment the dark surround of a round field of view too, which is otherwise left out.
    table_scales
        The `scales` of `measure`, for the tables. Those that find the labels play no part in them.
    linked_axes
        The axis of depth or time, or several, along which regions run on from plane to plane.
        The planes are the last two axes that are neither linked nor the channels'.
        None links the depth of a file that states its spacing, and ``()`` links nothing.
    spacing
        The step along each axis but the channels', in one unit. Planes that lie further apart are
        linked more weakly. Give time the step of a pixel.
    link_strength
        None weakens the link wherever the regions change from plane to plane, as at a cut.
        A number fixes it: 1 is the full link for the spacing, and 0 is none.
    features, intensity
        For ``"trained"``: see `train`.
    pixel_size, channel_names
        Such as ``"0.65 um"`` and ``["DAPI", "GFP"]``. They are stored with new classes. Saved
        classes take their channels by name, and warn of another pixel size.
    **options
        Any further option that a method declares.

    Warns
    -----
    RegularityWarning
        Of flat areas, scales that are too fine, a homogeneous image, and an h that means little.

    Examples
    --------
    >>> truth = phantom("ellipse", (512, 512))
    >>> result = segment(synthesize(np.array([0.5, 0.7])[truth - 1], seed=0))
    >>> result.regions["h"].round(1)
    array([0.5, 0.7])
    >>> misclassification(result.labels, truth) < 0.02
    True
    """
    arguments = explicit_arguments(
        n_classes=n_classes,
        method=method,
        smoothness=smoothness,
        channel=channel,
        brightness=brightness,
        orientation=orientation,
        thresholds=thresholds,
        min_area=min_area,
        wavelet=wavelet,
        scales=scales,
        gamma=gamma,
        weighting=weighting,
        quantity=quantity,
        calibrate=calibrate,
        correct=correct,
        rho=rho,
        eta=eta,
        cue=cue,
        keep_flat=keep_flat,
        keep_surround=keep_surround,
        table_scales=table_scales,
        features=features,
        intensity=intensity,
        linked_axes=linked_axes,
        spacing=spacing,
        link_strength=link_strength,
        **options,
    )
    fitted = None if classes is None else fitted_classes(classes)
    if previous is not None:
        _check_previous(previous, scribbles, classes)
    before = _continued(previous.classes if previous else None, arguments)
    arguments = before.arguments
    make = make_settings if fitted is None else fitted.given_settings
    settings = make(**arguments | _file_link(image, arguments, fitted))
    data = unpack_image(
        image, mask, channel_axis, pixel_size, channel_names, channel=settings.channel
    )
    (scribbles,), legend = unpack_scribbles([scribbles], fitted or before.fitted)
    mask, scribbles = (
        broadcast_over_planes(name, array, data.image, data.channel_axis, settings.linked_axes)
        for name, array in (("mask", data.mask), ("scribbles", scribbles))
    )
    pipeline = Pipeline(*data._replace(mask=mask))
    if not (fitted and fitted.settings.linked_axes):
        _check_axes(image, pipeline, settings, scribbles)
    if previous is not None and previous.source.image.size != pipeline.source.image.size:
        raise ValueError(
            "previous is the result of another image. To label this one alike, pass its classes."
        )
    result = pipeline.segment(
        settings, scribbles, classes, adding_to=before.base, previous=before.classes
    )
    result.classes = _described(result.classes, legend, ignored)
    emit_warnings(result.warnings)
    return result


def train(
    images: Sequence[ImageLike | ImageFile],
    scribbles: Sequence[ImageLike | Annotation | None] | None = None,
    channel_axis: int | Sequence[int | None] | None = None,
    features: str = mark_default("wavelet"),
    *,
    intensity: str = mark_default("relative"),
    masks: Sequence[ImageLike | Annotation | None] | None = None,
    pixel_size: str | float | Sequence[str | float | None] | None = None,
    channel_names: Sequence[str] | Sequence[Sequence[str] | None] | None = None,
    adding_to: Classes | None = None,
    previous: Classes | None = None,
    ignored: Iterable[int | str] | None = None,
    **options: object,
) -> Classes:
    """Learn one set of classes from one or more images, for `segment` to find in others.

    Parameters
    ----------
    images
        A list of images of any sizes, with the same channels.
    scribbles
        A list with labels 1..255 for each image, 0 where nothing is painted. An image may lack a
        class, and have None if it has no strokes. Without this list, classes are found as
        `segment` finds them without strokes, and a blank image takes no part.
    channel_axis, pixel_size, channel_names
        As for `segment`: one for all images, or a list with one for each.
    features
        ``"wavelet"`` is texture and colour. ``"pretrained"`` adds those of DINOv2-small, and needs
        the extra ``pretrained``.
    intensity
        ``"relative"`` takes brightness against each image's own range, so that gain, offset and
        bit depth do not matter. ``"absolute"`` suits calibrated values, such as reflectance.
    masks
        A list with a mask or None for each image.
    adding_to
        Classes of an earlier training, whose examples are learned from too.
    previous, ignored
        As for `segment`. `previous` is what `train` returned before the latest strokes.
    **options
        Other arguments of `segment`, such as `smoothness`, `scales` or `channel`.

    Examples
    --------
    >>> truth = phantom("ellipse", (256, 256))
    >>> images = [synthesize(np.array([0.3, 0.8])[truth - 1], seed=seed) for seed in range(3)]
    >>> strokes = truth * (np.arange(256) % 40 < 5)
    >>> classes = train(images[:2], [strokes, strokes])
    >>> misclassification(segment(images[2], classes=classes).labels, truth) < 0.02
    True
    """
    for name, each in (("images", images), ("scribbles", [] if scribbles is None else scribbles)):
        if not isinstance(each, list | tuple):
            raise TypeError(f"{name} must be a list. For one image, pass [image], [scribbles].")
    if not images:
        raise ValueError("images is empty. Give at least one image.")
    count = len(images)
    names = [channel_names] * count if _is_for_all(channel_names) else channel_names
    columns = (
        _for_each("images", images, count),
        _for_each("masks", masks, count),
        _for_each("channel_axis", channel_axis, count),
        _for_each("pixel_size", pixel_size, count),
        _for_each("channel_names", names, count),
    )
    arguments = explicit_arguments(features=features, intensity=intensity, **options)
    before = _continued(previous, arguments)
    arguments, adding_to = before.arguments, adding_to or before.base
    earlier = None if adding_to is None else fitted_classes(adding_to)
    settings = make_settings(**arguments | _file_link(images[0], arguments, earlier))
    pipelines: list[Pipeline] = []
    scribbled: list[ScribbledImage] = []
    arrays, legend = unpack_scribbles(
        _for_each("scribbles", scribbles, count), before.fitted or earlier
    )
    for number, labels in enumerate(arrays):
        with _name_image_in_errors(number):
            described = (column[number] for column in columns)
            pipelines.append(
                pipeline := Pipeline(*unpack_image(*described, channel=settings.channel))
            )
            _check_axes(images[number], pipeline, settings, labels)
            if labels is not None:
                labels = broadcast_to_image("scribbles", labels, pipeline.source.shape)
                scribbled.append((pipeline, labels))
    if scribbles is None and adding_to is None:
        shared = learn_shared_classes(pipelines, settings)
        emit_warnings(shared.warnings)
        return _described(shared.classes, legend, ignored)
    (first, first_scribbles), *others = scribbled or [(pipelines[-1], None)]
    fit = first.learn(settings, first_scribbles, others, adding_to, previous=before.classes)
    emit_warnings(fit.warnings)
    return _described(Classes(fit.fitted), legend, ignored)


def measure(
    image: ImageLike | ImageFile,
    labels: ImageLike | Annotation | Sequence[ArrayLike] | None = None,
    spacing: ArrayLike | None = None,
    mask: ImageLike | Annotation | None = None,
    channel_axis: int | None = None,
    correct: bool = True,
    *,
    noise: float | None = None,
    channel: int | None = None,
    per_channel: bool = False,
    per_plane: bool = False,
    pieces: bool = False,
    classes: Sequence[int] | None = None,
    min_area: float = 0,
    shape: bool = False,
    wavelet: str = "haar",
    scales: Scales = "auto",
) -> dict[str, np.ndarray]:
    """Measure the size, place, exponent h and intermittency c2 of each object, or of the image.

    h tells how the mean log amplitude of the details grows with their scale. The sensor's aperture,
    blur and noise are fitted once for the image, and taken out of every h. c2 is 0 where the
    texture is even, and negative where its roughness comes in bursts. Both use only the details
    that lie wholly inside an object, so its outline and its neighbours do not count.

    Parameters
    ----------
    image, mask, channel_axis, channel, wavelet
        As for `estimate_regularity`. Dask and Zarr arrays are read tile by tile.
    labels
        Whole numbers of the image's shape, 0 for the background; one plane of them serves a whole
        stack. Or a list of polygons, each an array of (row, column) vertices as in a Shapes layer,
        which are labelled from 1 and may overlap. None gives one row for the whole image.
    spacing
        The size of a pixel: a number, two, or one for each axis but the channels'. It scales areas,
        centroids and lengths. h needs none, since the fit finds unequal sides by itself.
    correct
        False gives the plain slope in every row. Otherwise only rows that no power law fits have
        it, and their note says so.
    noise
        The standard deviation of the noise in the image's units, if it is known.
    per_channel
        Add the columns of each channel, as ``h_ch0``, ``c2_ch0`` and so on.
    per_plane
        Give a row for each plane and label, and a column ``plane``. Otherwise a label is one object
        through the stack, and its ``area`` is a volume. With four axes, TZYX, each time point has
        its own rows, and a column ``t`` counts them.
    pieces
        Measure each connected piece of a label by itself, and give that label as its ``class``.
        Pieces connect through the planes of a stack, unless `per_plane`.
    classes, min_area
        Keep only these labels or their pieces, and only objects of at least so many pixels.
    shape
        Add scikit-image's measures of shape, such as ``axis_major_length`` and ``solidity``.
    scales
        The finest and the coarsest scale j, whose differences span ``2^(j-1)`` pixels. ``"auto"``
        takes the image's first three, and up to two more where noise covers those.

    Returns
    -------
    A dict of columns, with a row for each label but 0 in rising order: ``label``, ``area`` (less
    what `mask` leaves out), ``centroid-0`` and so on for each axis, ``mean`` and ``std``, ``h``
    and ``c2`` with their 95 % intervals ``h_low``, ``h_high``, ``c2_low`` and ``c2_high``,
    ``dimension`` (3 - h), ``h_uncorrected``, ``straightness``, the range of scales from
    ``finest_scale`` to ``coarsest_scale``, the image's ``sharpness``, ``noise``, ``blur`` and
    ``aperture``, and a ``note`` that says why a value is NaN or means little.

    Warns
    -----
    RegularityWarning
        Of scales that are too fine, and of a `noise` with which no power law fits.

    Examples
    --------
    >>> labels = phantom("ellipse", (512, 512))
    >>> image = synthesize(np.array([0.5, 0.7])[labels - 1], aperture="pixel", seed=0)
    >>> measure(image, labels)["h"].round(1)
    array([0.5, 0.7])
    """
    settings = MeasureSettings(
        wavelet=wavelet,
        scales=scales,
        channel=channel,
        correct=correct,
        noise=noise,
        per_channel=per_channel,
        per_plane=per_plane,
        pieces=pieces,
        classes=classes,
        min_area=min_area,
        shape=shape,
    )
    areas = None
    if isinstance(image, ImageFile) and spacing is None:
        spacing, areas = measuring_scale(image)
    is_described = isinstance(image, ImageFile) or spacing is not None or per_plane
    image, mask, channel_axis, *_ = unpack_image(image, mask, channel_axis, channel=channel)
    if not (is_described or len(getattr(labels, "shape", ())) > 2):
        remedy = "give their spacing, or pass per_plane=True"
        refuse_bands_as_planes(open_source(image, None, channel_axis), remedy)
    objects = labels.objects if isinstance(labels, Annotation) else labels
    measured = measure_objects(
        image,
        objects,
        settings,
        spacing=spacing,
        mask=mask,
        channel_axis=channel_axis,
        areas=areas,
        find_slices=True,
    )
    emit_warnings(measured.warnings)
    if isinstance(labels, Annotation) and "class" not in measured.table:  # as pieces have it
        return labels.add_columns(measured.table)
    return measured.table


class _Continuation(NamedTuple):
    """What a call takes over from the classes before it."""

    arguments: dict[str, Any]  # those given, over those of the classes
    classes: Classes | None = None
    base: Classes | None = None  # saved classes that the strokes add to

    @property
    def fitted(self) -> FittedClasses | None:
        return self.classes.fitted if self.classes else None


def _continued(previous: Classes | None, arguments: dict[str, Any]) -> _Continuation:
    """Go on from classes of `trained`, unless the arguments ask for another method."""
    if previous is None:
        return _Continuation(arguments)
    fitted = fitted_classes(previous)
    method = make_settings(**arguments).method
    if not fitted.method.needs_strokes or method not in (Settings.method, fitted.method.name):
        return _Continuation(arguments)
    inherited = changed_arguments(replace(fitted.settings, n_classes=Settings.n_classes))
    base = fitted if fitted.history is None else fitted.base
    return _Continuation(inherited | arguments, previous, Classes(base) if base else None)


def _check_previous(previous: object, scribbles: object, classes: Classes | None) -> None:
    if not isinstance(previous, Segmentation):
        raise TypeError(f"previous must be an earlier result of segment, not {previous!r}.")
    if scribbles is None:
        raise ValueError("previous needs scribbles: all strokes, the old and the new.")
    if classes is not None:
        raise ValueError("Give previous or classes, not both: with classes, nothing is learned.")


def _described(classes: Classes, legend: Legend, ignored: Iterable[int | str] | None) -> Classes:
    classes = name_classes(classes, legend)
    return classes if ignored is None else classes.ignoring(ignored)


def _file_link(
    image: ImageLike | ImageFile, arguments: Mapping[str, Any], fitted: FittedClasses | None
) -> dict[str, Any]:
    """Return the link that an image's file states, as far as the caller has left it open.

    The file's spacing goes before one that saved classes bring from another image.
    """
    if not isinstance(image, ImageFile):
        return {}
    link = stated_link(image.grid, unpack_image(image).channel_axis)
    saved = fitted.settings if fitted else Settings()
    axes = arguments.get("linked_axes", saved.linked_axes)
    if axes is not None:
        link.pop("linked_axes", None)
    if check_spacing(arguments.get("spacing")) not in (None, saved.spacing):
        link.pop("spacing", None)
    return link


def _check_axes(
    image: ImageLike | ImageFile,
    pipeline: Pipeline,
    settings: Settings,
    scribbles: ImageLike | None,
) -> None:
    """Refuse what may be bands, unless the call or the file says that it is a stack."""
    is_named = isinstance(image, ImageFile) and image.grid.axes[0].name != "q"
    is_described = settings.linked_axes is not None or settings.spacing is not None
    if not (is_named or is_described or np.ndim(scribbles) > 2):  # type: ignore[arg-type]
        refuse_bands_as_planes(pipeline.source)


def _is_for_all(names: Sequence[object] | None) -> bool:
    return names is not None and all(isinstance(name, str) for name in names)


def _for_each(name: str, value: object, count: int) -> list[Any]:
    """Return a list with an item for each image, from such a list or one value for all."""
    if not isinstance(value, list | tuple):
        return [value] * count
    if len(value) != count:
        raise ValueError(f"There are {count} image(s), but {name} has {len(value)} item(s).")
    return list(value)


@contextmanager
def _name_image_in_errors(number: int) -> Iterator[None]:
    try:
        yield
    except (ValueError, TypeError) as error:
        raise type(error)(f"images[{number}]: {error}") from None
