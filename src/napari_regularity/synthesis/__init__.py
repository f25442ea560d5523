"""Textures whose regularity is known."""
