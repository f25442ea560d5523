"""Split an image into regions by how rough its texture is.

The public names are listed in ``__init__.pyi``. Each is imported on first use, so that napari can
list the plugin without loading any of it.
"""

import lazy_loader

__getattr__, __dir__, __all__ = lazy_loader.attach_stub(__name__, __file__)
