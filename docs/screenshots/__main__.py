"""Take the pictures of the modules that are named, or of all: ``make screenshots ONLY=...``."""

import os
import pkgutil
import sys
import tempfile
from importlib import import_module
from pathlib import Path

from docs.screenshots.camera import take

modules = [module.name for module in pkgutil.iter_modules([str(Path(__file__).parent)])]
with tempfile.TemporaryDirectory() as folder:
    # These are set before napari is imported, so that the user's own settings stay out of it.
    os.environ["NAPARI_CONFIG"] = str(Path(folder) / "settings.yaml")
    os.environ["NAPARI_REGULARITY_UNSAVED"] = folder
    for name in sys.argv[1:] or sorted(set(modules) - {"__main__", "camera"}):
        for scene in import_module(f"docs.screenshots.{name}").SCENES:
            take(scene)
            for unsaved in Path(folder).glob("*.regularity"):
                unsaved.unlink()
