"""The tokens of a pretrained network, DINOv2-small (Oquab and others 2023). It needs torch."""

import ctypes
import hashlib
import os
import sys
import threading
from concurrent.futures import ThreadPoolExecutor, wait
from contextlib import suppress
from dataclasses import dataclass
from functools import cache
from pathlib import Path
from typing import TYPE_CHECKING

import numpy as np

from napari_regularity.exceptions import install_hint
from napari_regularity.features.signature import block_means
from napari_regularity.images.pixels import Exposure, Plane
from napari_regularity.progress import checkpoint

if TYPE_CHECKING:
    from transformers import Dinov2Model

NAME = "facebook/dinov2-small"
FOLDER_VARIABLE = "NAPARI_REGULARITY_WEIGHTS"
DEPTH = 384  # the length of a token
CELLS = 3  # the width of a token, in cells
_STEPS = 4 * CELLS
_PATCH = 14  # the network's own pixels to a token
_WINDOW, _STRIDE = 36, 27  # tokens
RADIUS = _WINDOW * CELLS
_FILES = "config.json", "model.safetensors"
_BYTES, _POLL_SECONDS = 88e6, 0.1
_MEAN, _DEVIATION = np.array([0.485, 0.456, 0.406]), np.array([0.229, 0.224, 0.225])

_torch_lock = threading.Lock()  # torch uses every core by itself


@dataclass(frozen=True)
class Network:
    """The loaded network, with the hash that saved classes identify it by."""

    model: "Dinov2Model"
    digest: bytes  # the SHA-256 of the weights


def load_network() -> Network:
    """Load the network once, from the folder in `FOLDER_VARIABLE` or else from the model hub."""
    with _torch_lock:
        return _load_from(os.environ.get(FOLDER_VARIABLE))


def compute_tokens(
    plane: Plane, step: int, exposure: Exposure, corner: tuple[int, int]
) -> np.ndarray:
    """Return the tokens of a plane as float16 (DEPTH, rows, columns).

    The first token starts `token_offset` cells before the plane. The network sees overlapping
    windows on a grid that starts at the whole image's corner, so tiles agree. `corner` is the
    plane's first row and column in that image.
    """
    network = load_network()
    import torch

    image = _to_network_input(plane, step, exposure)
    before = [4 * cells for cells in token_offset(corner, step)]
    padding = [(b, -(b + n) % _STEPS) for b, n in zip(before, image.shape[1:], strict=True)]
    image = np.pad(image, [(0, 0), *padding], "symmetric")
    shape = [n // _STEPS for n in image.shape[1:]]
    total, weight = np.zeros((DEPTH, *shape), np.float32), np.zeros(shape, np.float32)
    rows, columns = (
        _windows(n, start // step // _STEPS) for n, start in zip(shape, corner, strict=True)
    )
    for done, (y, x) in enumerate((y, x) for y in rows for x in columns):
        checkpoint(done / (len(rows) * len(columns)))
        size = y.stop - y.start, x.stop - x.start
        window = image[:, y.start * _STEPS : y.stop * _STEPS, x.start * _STEPS : x.stop * _STEPS]
        with _torch_lock, torch.inference_mode():
            batch = torch.from_numpy(np.ascontiguousarray(window))[None].to(network.model.device)
            batch = torch.nn.functional.interpolate(
                batch, [_PATCH * n for n in size], mode="bicubic"
            )
            tokens = network.model(batch).last_hidden_state[0, 1:].cpu().numpy()
        tent = np.outer(*(np.minimum(np.arange(n), np.arange(n)[::-1]) + 0.5 for n in size))
        total[:, y, x] += tokens.T.reshape(DEPTH, *size) * tent
        weight[y, x] += tent
    return (total / weight).astype(np.float16)


def token_offset(corner: tuple[int, int], step: int) -> tuple[int, int]:
    """Return how many cells before a plane with this corner its first token starts."""
    return corner[0] // (4 * step) % CELLS, corner[1] // (4 * step) % CELLS


def _windows(length: int, first: int) -> list[slice]:
    """Return the windows along an axis whose tokens start at index `first` of the whole image."""
    starts = range(-(first % _STRIDE), max(length - _WINDOW, 0) + _STRIDE, _STRIDE)
    starts_inside = {max(0, min(start, length - _WINDOW)) for start in starts}
    return [slice(start, min(start + _WINDOW, length)) for start in sorted(starts_inside)]


def _to_network_input(plane: Plane, step: int, exposure: Exposure) -> np.ndarray:
    """Return three channels, stretched as for display, and normalized for the network."""
    gain = (plane.gain / exposure.span)[:, None, None].astype(np.float32)
    offset = ((plane.offset - exposure.low) / exposure.span)[:, None, None].astype(np.float32)
    values = block_means(np.clip(0.1 + 0.8 * (plane.values * gain + offset), 0, 1), step)
    if len(values) < 3:
        values = np.stack([values[0], values.mean(axis=0), values[-1]])
    values = np.stack([group.mean(axis=0) for group in np.array_split(values, 3)])
    return ((values - _MEAN[:, None, None]) / _DEVIATION[:, None, None]).astype(np.float32)


@cache
def _load_from(folder: str | None) -> Network:
    # Triton, which torch brings on Linux, has its own LLVM. Importing it crashes the process once
    # Mesa's OpenGL driver has loaded another. It only serves torch.compile.
    if sys.platform == "linux" and hasattr(ctypes.CDLL(None), "LLVMContextCreate"):
        sys.modules.setdefault("triton", None)  # type: ignore[arg-type]
    try:
        import torch
        from transformers import Dinov2Model
    except ImportError:
        raise ImportError(
            f'features="pretrained" needs torch and transformers. {install_hint("pretrained")}'
        ) from None
    directory = Path(folder).expanduser() if folder else _download_weights()
    if missing := [name for name in _FILES if not (directory / name).is_file()]:
        raise FileNotFoundError(
            f"{FOLDER_VARIABLE} names {directory}, which lacks {' and '.join(missing)} of {NAME}."
        )
    with (directory / _FILES[1]).open("rb") as file:
        digest = hashlib.file_digest(file, "sha256").digest()
    try:
        model = Dinov2Model.from_pretrained(directory, local_files_only=True, use_safetensors=True)
    except Exception as error:  # each library has its own type for a damaged file
        raise ValueError(f"The weights in {directory} cannot be read ({error}).") from error
    if (model.config.hidden_size, model.config.patch_size) != (DEPTH, _PATCH):
        raise ValueError(f"The weights in {directory} are not those of {NAME}.")
    has_apple_gpu = torch.backends.mps.is_available()
    device = "cuda" if torch.cuda.is_available() else "mps" if has_apple_gpu else "cpu"
    torch.nn.Module.to(model.eval(), device)
    return Network(model, digest)


def _download_weights() -> Path:
    """Return the folder of the weights, which are downloaded unless the hub's cache has them."""
    from huggingface_hub import constants, snapshot_download, try_to_load_from_cache

    paths = [try_to_load_from_cache(NAME, name) for name in _FILES]
    if all(isinstance(path, str) for path in paths):
        return Path(str(paths[0])).parent
    # The hub's own bars count files in some releases, and run in threads that no dock hears.
    folder = Path(constants.HF_HUB_CACHE, f"models--{NAME.replace('/', '--')}")
    pool = ThreadPoolExecutor(1)
    download = pool.submit(snapshot_download, NAME, allow_patterns=list(_FILES))
    pool.shutdown(wait=False)  # if the run is cancelled, the download goes on for the next
    while not wait([download], _POLL_SECONDS).done:
        with suppress(FileNotFoundError):  # A part gets its final name when it is whole.
            received = sum(part.stat().st_size for part in folder.rglob("*.incomplete"))
            checkpoint(min(received / _BYTES, 1))
    try:
        return Path(download.result())
    except Exception as error:  # the hub's client has many types for being offline
        raise ConnectionError(
            f"The weights of {NAME} (88 MB) could not be downloaded from huggingface.co "
            f"({type(error).__name__}). Connect to the internet once, or put its config.json and "
            f"model.safetensors in a folder that the environment variable {FOLDER_VARIABLE} names."
        ) from error
