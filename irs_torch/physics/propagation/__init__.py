"""Array responses: plane and spherical waves, diffuse scatter, the base station's hop, and paths
over antennas and subcarriers.
"""
