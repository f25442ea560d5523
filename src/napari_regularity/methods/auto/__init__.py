"""`auto`: a few ways to split, and how to rank them with no truth."""
