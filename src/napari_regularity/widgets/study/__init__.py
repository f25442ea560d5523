"""The tabs of the dock “Texture study”."""
