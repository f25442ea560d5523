"""One run: what it needs, its worker, and what it shows."""
