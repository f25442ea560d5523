"""What the docks edit and listen to. It has no controls, and outlasts a closed dock."""
