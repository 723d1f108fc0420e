"""A Gaussian mixture over channels: learned from examples, and conditioned on readings."""
