"""Split an image into regions by how rough its texture is."""
