"""From a file to its pixels and their description."""
