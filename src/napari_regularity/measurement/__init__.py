"""From leaders and labels to a table. Nothing here knows of a method."""
