"""Trace street.csv: a surface on a wall of Sionna RT's street canyon, at 28 GHz.

Needs the sionna extra. Usage: python train/sites/trace_street.py OUT.csv
"""

import sys

import numpy as np
from sionna import rt

import irs_torch

SURFACE, FACING = [0.0, 9.0, 8.0], 270
BASE_STATION = [-25.0, -6.0, 14.0]
USERS = 200


def trace() -> irs_torch.Site:
    scene = rt.load_scene(rt.scene.simple_street_canyon)
    scene.frequency = 28e9
    antenna = rt.PlanarArray(num_rows=1, num_cols=1, pattern="iso", polarization="V")
    scene.tx_array = scene.rx_array = antenna
    # By reciprocity, one trace from the surface gives both hops.
    scene.add(rt.Transmitter("surface", SURFACE))
    scene.add(rt.Receiver("base", BASE_STATION))
    street = np.random.default_rng(0).uniform([-30, -7, 1.5], [30, 5, 1.5], (USERS, 3))
    for index, position in enumerate(street):
        scene.add(rt.Receiver(f"user{index}", position.tolist()))
    paths = rt.PathSolver()(scene, max_depth=2, refraction=False, seed=0)
    return irs_torch.site_from_sionna(paths, facing=FACING, base_station=0)


if __name__ == "__main__":
    site = trace()
    irs_torch.save_site(site, sys.argv[1])
    print(
        f"{len(site.users)} users and {len(site.gain)} paths; dropped {site.dropped_paths} paths "
        f"from behind the surface and {site.dropped_users} users with no path"
    )
