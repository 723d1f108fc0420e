"""A Gaussian mixture prior over channels.

Examples (``library``) are clustered (``sources``) and smoothed (``learning``) into a ``model``.
``posterior`` conditions that on readings, and ``array`` on those of several antennas.
"""
