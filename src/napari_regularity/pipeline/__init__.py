"""From an image and settings to classes, labels and a result."""
