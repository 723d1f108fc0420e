import math
from types import SimpleNamespace

import numpy as np
import pytest
import torch

from irs_torch import Surface, site_from_sionna


def test_zenith_angles_and_padding_are_converted():
    """Three receivers with two path slots each, in the layout of Sionna's Paths."""
    gain = np.array([[1, 0], [2j, 3], [0, 0]]).reshape(3, 1, 1, 1, 2, 1)
    paths = SimpleNamespace(
        num_tx=1,
        cir=lambda **options: (gain, None),
        theta_t=np.radians([[[80, 0]], [[120, 90]], [[0, 0]]]),
        phi_t=np.radians([[[100, 0]], [[60, -90]], [[0, 0]]]),
    )
    site = site_from_sionna(paths, facing=90)
    assert site.azimuth_deg.tolist() == pytest.approx([10, -30])
    assert site.elevation_deg.tolist() == pytest.approx([10, -30])
    assert (site.users, site.dropped_paths, site.dropped_users) == (("1",), 1, 1)


@pytest.mark.parametrize("two_traces", [False, True])
def test_element_phases_agree_with_sionnas_array_response(two_traces):
    rt = pytest.importorskip("sionna.rt", reason="the sionna extra is not installed")
    array = rt.PlanarArray(
        num_rows=3,
        num_cols=4,
        horizontal_spacing=0.4,
        vertical_spacing=0.3,
        pattern="iso",
        polarization="V",
    )
    single = rt.PlanarArray(num_rows=1, num_cols=1, pattern="iso", polarization="V")
    surface = {"position": [0, 9, 8], "orientation": [math.radians(270), 0, 0]}
    base, user = {"position": [-25, -6, 14]}, {"position": [12, -3, 1.5]}

    def trace(transmitter, receivers):
        scene = rt.load_scene(rt.scene.simple_street_canyon)
        scene.tx_array, scene.rx_array = (
            (array, single) if transmitter is surface else (single, array)
        )
        scene.add(rt.Transmitter("tx", **transmitter))
        for index, receiver in enumerate(receivers):
            scene.add(rt.Receiver(f"rx{index}", **receiver))
        return rt.PathSolver()(scene, max_depth=1, refraction=False, samples_per_src=100_000)

    def front_sum(paths, receiver, side):
        """Sionna's own channel at each element, over the paths from in front."""
        a = paths.cir(normalize_delays=False, out_type="numpy")[0][receiver].reshape(12, -1)
        ahead = np.sin(np.array(getattr(paths, f"phi_{side}"))[receiver, 0]) < 0
        # Sionna numbers its elements column by column.
        return a[:, ahead].sum(1).reshape(4, 3).T.ravel()

    if two_traces:
        first, second = trace(base, [surface]), trace(surface, [user])
        site = site_from_sionna(second, facing=270, base_station=first)
        expected = front_sum(first, 0, "r") * front_sum(second, 0, "t")
    else:
        paths = trace(surface, [base, user])
        site = site_from_sionna(paths, facing=270)
        expected = front_sum(paths, 0, "t") * front_sum(paths, 1, "t")
    expected = torch.from_numpy(expected.astype(complex))
    expected /= expected.abs().square().mean().sqrt()
    assert len(site.gain) > 2
    assert (site.channels(Surface(3, 4, (0.4, 0.3)))[0] - expected).abs().max() < 1e-3
