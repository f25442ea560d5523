"""Between napari's layers and plain arrays."""
