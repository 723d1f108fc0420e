"""Scores of any W: its bounds, and the real error of an estimator that uses it."""
