"""Trace a second site: a surface at the Place de l'Etoile in Sionna RT's Paris scene, at 3.5 GHz.

Needs the sionna extra. Usage: python train/sites/trace_square.py OUT.csv
"""

import sys

import numpy as np
from sionna import rt

import irs_torch

SURFACE, FACING = [-60.0, 40.0, 12.0], -35
BASE_STATION = [70.0, -75.0, 28.0]
USERS = 240


def trace() -> irs_torch.Site:
    scene = rt.load_scene(rt.scene.etoile)
    scene.frequency = 3.5e9
    scene.tx_array = scene.rx_array = rt.PlanarArray(
        num_rows=1, num_cols=1, pattern="iso", polarization="V"
    )
    scene.add(rt.Transmitter("surface", SURFACE))
    # The arch stands between the surface and the base station, and shades many of the users.
    square = np.random.default_rng(0).uniform([-30, -90, 1.5], [90, 40, 1.5], (USERS, 3))
    for index, position in enumerate([BASE_STATION, *square.tolist()]):
        scene.add(rt.Receiver(f"receiver{index}", position))
    paths = rt.PathSolver()(scene, max_depth=3, refraction=False, seed=0)
    return irs_torch.site_from_sionna(paths, facing=FACING, base_station=0)


if __name__ == "__main__":
    irs_torch.save_site(site := trace(), sys.argv[1])
    print(f"{len(site.users)} users and {len(site.gain)} paths")
