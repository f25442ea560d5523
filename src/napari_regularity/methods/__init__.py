"""The ways to split an image. Only this folder knows their names."""
