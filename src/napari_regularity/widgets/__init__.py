"""The docks. Only this package imports napari, magicgui or Qt."""
