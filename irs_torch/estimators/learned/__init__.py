"""Estimators with a prior that was learned from a site or from example channels."""
