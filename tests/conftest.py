import sys

# napari then draws shapes in plain Python, and does not spend 20 s compiling in a new environment.
sys.modules.setdefault("napari.layers.shapes._accelerated_triangulate_numba", None)
