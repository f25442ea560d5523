"""All that belongs to one image: how its channels are read, and what is drawn on it."""

from collections.abc import Sequence
from dataclasses import dataclass, field, replace

import numpy as np
from napari.layers import Image, Layer

from napari_regularity.files.channels import Channels, places_of, usual_names
from napari_regularity.widgets.layers.bands import band_matrix, band_names, finest
from napari_regularity.widgets.layers.calibrating import set_frame_interval, set_pixel_size
from napari_regularity.widgets.layers.selection import OTHER_LAYERS, Selection, full_shape
from napari_regularity.widgets.layers.tiffs import (
    channel_axis_of,
    channel_names_of,
    georeference_of,
)
from napari_regularity.widgets.layers.world import is_unplaced, lay_on, plane_of


@dataclass(eq=False)
class Setup:
    image: Image
    level: int = 0
    channel_axis: int | str | None = None
    bands: tuple[Image, ...] = ()  # the channels in their order, if they are `OTHER_LAYERS`
    picked: tuple[int, ...] = ()  # of the channels along an axis; none for all
    decibels: bool = False
    drawn: dict[str, Layer] = field(default_factory=dict)  # by role: "mask", "scribbles", "truth"
    shown: tuple[int, ...] = ()  # the viewer's two axes on show, counted from its last
    pixel_size: str = ""  # as typed
    frame_interval: str = ""
    is_settled: bool = False  # what is drawn was made for this image, or has been used on it
    is_listed: bool = False  # among a study's images, so that it lasts while its layers are closed

    @classmethod
    def of(cls, image: Image) -> "Setup":
        axis = channel_axis_of(image)
        return cls(image, channel_axis=axis if axis in channel_axes(image) else None)

    @property
    def images(self) -> list[Image]:
        return list(dict.fromkeys([self.image, *self.bands]))

    @property
    def layers(self) -> list[Layer]:
        return list(dict.fromkeys([*self.images, *self.drawn.values()]))

    def whole(self) -> Selection:
        whole, names = self._with_all_channels(), self.all_names()
        if picked := tuple(n for n in self.picked if n < whole.n_channels):
            names = tuple(
                (names or usual_names(whole.n_channels, rgb=whole.rgb))[n] for n in picked
            )
        whole = replace(whole, picked=picked, names=names, decibels=self.decibels)
        return whole.showing([self.image.ndim + axis for axis in self.shown])

    def all_names(self) -> tuple[str, ...]:
        """Those of the channels, ticked or not; none if they have none."""
        if self.bands:
            return band_names(self.bands)
        names = channel_names_of(self.image)
        return tuple(names) if len(names) == self._with_all_channels().n_channels else ()

    def offered(self) -> tuple[str, ...]:
        """A name for each channel, ticked or not."""
        whole = self._with_all_channels()
        return self.all_names() or usual_names(whole.n_channels, rgb=whole.rgb)

    @property
    def channels(self) -> Channels:
        """The choice, for other images."""
        return Channels(self.whole().names if self.bands or self.picked else (), self.decibels)

    def use(self, channels: Channels) -> None:
        if channels.names and not self.bands:
            places = tuple(places_of(channels.names, offered := self.offered()))
            self.picked = () if places == tuple(range(len(offered))) else places
        self.decibels = channels.decibels

    def has_channels_of(self, other: "Setup") -> bool:
        """Whether one model could serve both."""
        own, theirs = self.whole(), other.whole()
        counts = [3 if each.rgb and not each.picked else each.n_used for each in (own, theirs)]
        is_named_alike = set(own.names) == set(theirs.names) or not (own.names and theirs.names)
        return counts[0] == counts[1] and is_named_alike and own.decibels == theirs.decibels

    def join(self, bands: Sequence[Image]) -> None:
        """Make these layers the channels. Results then have the pixels of the finest."""
        self.bands, self.picked = tuple(bands), ()
        if bands:
            self.image = finest(bands, self.image if self.image in bands else bands[0])
        for band in bands:
            if is_unplaced(band) and plane_of(band) != plane_of(self.image):
                lay_on(self.image, band, self._to(band))

    def calibrate(
        self, pixel_size: str | None, frame_interval: str | None, others: Sequence[Layer] = ()
    ) -> None:
        """None leaves one as it is. Its layers and the `others` stay on the image."""
        layers = [*self.layers, *others]
        if pixel_size is not None and georeference_of(self.image) is None:
            set_pixel_size(self.image, layers, pixel_size)
            self.pixel_size = pixel_size
        if frame_interval is not None:
            set_frame_interval(self.whole(), layers, frame_interval)
            self.frame_interval = frame_interval

    def _with_all_channels(self) -> Selection:
        image, axis = self.image, self.channel_axis
        level = self.level if self.level < len(image.level_shapes) else 0
        if axis == OTHER_LAYERS and self.bands:
            return Selection.of_bands(image, level, self.bands, list(map(self._to, self.bands)))
        return Selection.of(image, level, axis if axis in range(image.ndim) else None)  # type: ignore[arg-type]

    def _to(self, band: Image) -> np.ndarray:
        matrix = None if band is self.image else band_matrix(self.image, band)
        return np.eye(3) if matrix is None else matrix


def channel_axes(image: Image) -> list[int]:
    """The axes that could hold channels."""
    if image.rgb or image.ndim <= 2:
        return []
    shape = full_shape(image)
    last = [image.ndim - 1] if shape[-1] < min(shape[-3:-1]) else []
    return [*range(image.ndim - 2), *last]
