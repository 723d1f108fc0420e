"""Estimators for complex readings: a few paths, or a linear filter."""
