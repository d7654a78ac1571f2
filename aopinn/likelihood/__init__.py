"""Unknowns, noise, priors, the objective, and the local optimiser."""
