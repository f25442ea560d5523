"""Reading images and writing results, with their metadata."""
