"""Folders of small textures, and ways to look at results."""

import csv
from functools import cache

import numpy as np
import tifffile
from typer.testing import CliRunner

from napari_regularity import synthesize
from napari_regularity.cli import app


@cache
def texture(seed=0, exponents=(0.2, 0.8), side=128):
    """16-bit, with the first exponent on the left half and the second on the right."""
    h = np.repeat([exponents], side // 2, axis=1).repeat(side, axis=0)
    return (30_000 + 3000 * synthesize(h, seed=seed)).astype(np.uint16)


def folder_of(folder, *names):
    for seed, name in enumerate(names):
        (folder / name).parent.mkdir(parents=True, exist_ok=True)
        tifffile.imwrite(folder / name, texture(seed))
    return folder


def rows(out, name="regions.csv"):
    with (out / name).open(encoding="utf-8-sig", newline="") as file:
        return list(csv.DictReader(file))


def visible(folder):
    return sorted(path.name for path in folder.iterdir() if not path.name.startswith("."))


def contents(folder):
    return {name: (folder / name).read_bytes() for name in visible(folder)}


def command(line, *more, status=0):
    """What the command prints, on one line."""
    result = CliRunner().invoke(app, [*line.split(), *more], catch_exceptions=False)
    assert result.exit_code == status, result.output
    return " ".join(result.output.split())
