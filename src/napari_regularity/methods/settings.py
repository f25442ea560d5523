"""The checked options of `segment`. `arguments.make_settings` also checks what a method allows."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Literal, TypeVar, cast

import numpy as np

from napari_regularity import checks
from napari_regularity.estimation.parameters import EstimationSettings, Scales, check_scales
from napari_regularity.images.stacks import check_linked_axes, check_spacing
from napari_regularity.methods.options import Option

MAX_CLASSES = 32

Value = TypeVar("Value")


@dataclass(frozen=True, kw_only=True)
class Settings(EstimationSettings):
    """The arguments of `segment`. Index it with an `Option` for the value of that option."""

    n_classes: int | Literal["auto"] = 2
    method: str = "auto"
    smoothness: float | None = None
    thresholds: tuple[float, ...] | None = None
    min_area: float = 0
    keep_surround: bool = False
    table_scales: Scales = "auto"
    linked_axes: tuple[int, ...] | None = None  # None leaves it to the file, and () links nothing
    spacing: tuple[float, ...] | None = None
    link_strength: float | None = None
    # The methods' own options, where they differ from their defaults.
    options: Mapping[str, object] = field(default_factory=dict)
    # The names of the arguments that the caller gave, even at their default value.
    given: frozenset[str] = field(default=frozenset(), compare=False)

    def __post_init__(self) -> None:
        super().__post_init__()
        automatic, strength = self.smoothness is None, self.link_strength
        self._set(
            n_classes=_checked_count(self.n_classes),
            smoothness=None
            if automatic
            else checks.check_non_negative("smoothness", self.smoothness),
            thresholds=None if self.thresholds is None else _checked_thresholds(self.thresholds),
            min_area=checks.check_non_negative("min_area", self.min_area),
            keep_surround=checks.check_flag("keep_surround", self.keep_surround),
            table_scales=check_scales(self.table_scales),
            linked_axes=check_linked_axes(self.linked_axes),
            spacing=check_spacing(self.spacing),
            link_strength=None
            if strength is None
            else checks.check_non_negative("link_strength", strength),
        )

    def __getitem__(self, option: Option[Value]) -> Value:
        return cast(Value, self.options.get(option.name, option.default))


def _checked_thresholds(thresholds: object) -> tuple[float, ...]:
    values = np.atleast_1d(np.asarray(thresholds))
    numbers = values.ndim == 1 and values.dtype.kind in "fiu" and np.isfinite(values).all()
    if not (numbers and 0 < len(values) < MAX_CLASSES and (np.diff(values) > 0).all()):
        raise ValueError(
            f"thresholds must be 1 to {MAX_CLASSES - 1} finite values of h in rising order, "
            f"not {thresholds!r}."
        )
    return tuple(map(float, values))


def _checked_count(n_classes: object) -> int | str:
    if isinstance(n_classes, str) and n_classes == "auto":
        return n_classes
    if not checks.is_integer(n_classes) or not 2 <= n_classes <= MAX_CLASSES:
        raise ValueError(
            f'n_classes must be an integer from 2 to {MAX_CLASSES} or "auto", not {n_classes!r}.'
        )
    return int(n_classes)
