"""From whatever the user has to float32 planes and a mask of where they count."""
