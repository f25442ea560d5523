"""The docks, and what they share."""
