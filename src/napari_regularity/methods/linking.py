"""Which patches of an image are neighbours in a linked stack."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from napari_regularity.estimation.homogeneity import are_unrelated, is_homogeneous
from napari_regularity.images.link import Link
from napari_regularity.images.source import Window
from napari_regularity.methods.base import Patch
from napari_regularity.methods.stack import Stack
from napari_regularity.solvers.ties import Ties

_APART = 10  # pixels


def linked(patches: list[Patch], windows: Sequence[Window], link: Link | None) -> list[Patch]:
    """The same patches, each with its stack. A blank plane is in none, and links no others."""
    if link is None:
        return patches
    groups: dict[str, dict[tuple[int, ...], int]] = {}
    for number, (patch, window) in enumerate(zip(patches, windows, strict=True)):
        if patch.plane.valid.any():
            shared = [part for axis, part in enumerate(window) if axis not in link.axes]
            groups.setdefault(repr(shared), {})[tuple(window[axis] for axis in link.axes)] = number
    patches = list(patches)
    for group in groups.values():
        if (ties := Ties.between(np.array(list(group)), link.ties)).onward.any():
            stack = Stack([patches[n] for n in group.values()], ties, link.strength is None)
            for number, member in zip(group.values(), members_of(stack), strict=True):
                patches[number] = member
    return patches


def members_of(stack: Stack[Patch]) -> list[Patch]:
    return [replace(patch, stack=stack, number=n) for n, patch in enumerate(stack.patches)]


def stacks_in(patches: Sequence[Patch]) -> list[tuple[Stack[Patch], list[int]]]:
    """Each stack of these patches, which must hold all of it, and where in them its planes are."""
    found: dict[Stack[Patch], list[int]] = {}
    for position, patch in enumerate(patches):
        stack = patch.stack or patch.alone()
        found.setdefault(stack, [0] * len(stack.patches))[patch.number] = position
    return list(found.items())


def is_one_texture(patches: Sequence[Patch]) -> bool:
    return is_homogeneous([patch.leaders for patch in patches]) and not has_lasting_regions(patches)


def has_lasting_regions(patches: Sequence[Patch]) -> bool:
    """Whether linked planes have the same regions, though they are too far apart to share noise."""
    pairs = []
    for stack in {patch.stack for patch in patches if patch.stack}:
        assert stack.ties is not None
        lags = np.clip(np.ceil(_APART * stack.ties.onward.max(axis=1) ** 2), 1, 4 * _APART)
        for axis, first, second in stack.ties.pairs():
            following = np.full(len(stack.patches) + 1, -1)
            following[first] = second
            ends = starts = first[:: int(lags[axis])]
            for _ in range(int(lags[axis])):
                ends = following[ends]
            found = zip(starts[ends >= 0], ends[ends >= 0], strict=True)
            pairs += [(stack.patches[a].leaders, stack.patches[b].leaders) for a, b in found]
    return bool(pairs) and not are_unrelated(pairs)
