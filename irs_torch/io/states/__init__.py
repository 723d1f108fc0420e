"""A surface's measured reflection coefficients."""
