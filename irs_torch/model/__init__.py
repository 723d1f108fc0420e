"""Surfaces, priors, the signal model and fixed patterns."""
