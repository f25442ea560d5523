"""`trained`: a classifier of the painted cells, under the Potts model."""
