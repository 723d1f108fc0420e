"""Joint active and passive beamforming for several users: the ``downlink``'s rates, their
``ascent``, and the ``search`` over starts.
"""
