"""Example channels with an antenna axis. ``hop`` is what the antennas share, ``anchors`` the means
of the mixture's components, ``readings`` their posterior, and ``prior`` the examples themselves.
"""
