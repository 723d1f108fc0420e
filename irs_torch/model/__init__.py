"""Surfaces, their states and responses, the signal model and fixed patterns."""
