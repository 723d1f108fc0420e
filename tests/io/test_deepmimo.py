import json
from pathlib import Path

import numpy as np
import pytest
import scipy.io

from irs_torch import InputError, load_site, save_site

NAN = np.nan
# Three receivers of two paths; the last has one, and the second's second is behind the surface.
ARRAYS = {
    "power": [[-60, -70], [-65, -75], [-80, NAN]],
    "phase": [[0, 90], [10, 20], [30, NAN]],
    "aod_az": [[-80, -100], [-60, 90], [-120, NAN]],
    "aod_el": [[80, 100], [110, 90], [95, NAN]],
    "delay": [[1e-7, 2e-7], [3e-7, 4e-7], [5.25e-7, NAN]],
}


def scenario(ending="npz", name="t000_tx000_r001", shift=0):
    Path("s").mkdir(exist_ok=True)
    for key, values in ARRAYS.items():
        values, path = np.array(values) + shift * (key == "power"), f"s/{key}_{name}.{ending}"
        {"npz": lambda p, x: np.savez(p, **x), "mat": scipy.io.savemat}[ending](path, {key: values})


@pytest.mark.parametrize("ending", ["npz", "mat"])
def test_a_scenario_is_turned_into_the_surfaces_frame(ending):
    scenario(ending)
    site = load_site("s", facing=-90, base_station=1)
    assert (site.users, site.owner.tolist(), site.dropped_paths) == (("0", "2"), [0, 0, -1, 1], 1)
    assert site.azimuth_deg.tolist() == [10, -10, 30, -30]
    assert site.elevation_deg.tolist() == [10, -10, -20, -5]
    assert site.gain[1].item() == pytest.approx(1j * 10**-3.5)
    save_site(site, "s.csv")
    assert load_site("s.csv").delay_s.tolist() == pytest.approx([1e-7, 2e-7, 3e-7, 5.25e-7])


def test_phases_from_sionna_get_their_carrier():
    """At 10 MHz, 525 ns is five turns and a quarter."""
    scenario()
    Path("s/params.json").write_text(
        json.dumps({"rt_params": {"raytracer_name": "Sionna Ray Tracing", "frequency": 1e7}})
    )
    assert load_site("s", facing=-90, base_station=0).gain[-1].angle().rad2deg() == pytest.approx(
        -60
    )


def test_what_is_not_said_is_asked():
    scenario()
    scenario(name="t000_tx001_r001", shift=20)
    for given, words in (
        ({}, "--facing"),
        ({"facing": -90}, "--transmitter"),
        ({"facing": -90, "transmitter": 1}, "--base-station"),
    ):
        with pytest.raises(InputError, match=words):
            load_site("s", **given)
    assert load_site(
        "s", facing=-90, transmitter=1, base_station=0
    ).gain.abs().max() == pytest.approx(0.01)


def test_a_real_conversion_points_at_its_receivers(root):
    folder = root.parent / "shared/data/deepmimo-canyon"
    if not folder.exists():
        pytest.skip("this scenario is not part of the repository")
    site = load_site(folder, facing=270, base_station=0)
    tx, rx = (np.load(folder / f"{x}_pos_t000_tx000_r001.npz")[f"{x}_pos"] for x in ("tx", "rx"))
    x, y, z = (rx[0] - tx[0]).tolist()
    first = site.delay_s.masked_fill(site.owner >= 0, 1).argmin()
    assert site.elevation_deg[first] == pytest.approx(
        np.degrees(np.arctan2(z, np.hypot(x, y))), abs=0.01
    )
    assert (site.azimuth_deg[first] + 180) % 360 - 180 == pytest.approx(
        np.degrees(np.arctan2(x, -y)), abs=0.01
    )


@pytest.mark.parametrize("origin", ["zenith", "horizon"])
def test_the_positions_tell_where_elevations_count_from(origin):
    """The receivers lie 30 and 45 degrees above the transmitter."""
    elevation = np.array([[30.0], [45]])
    arrays = {key: np.zeros((2, 1)) for key in ARRAYS}
    arrays["aod_el"] = elevation if origin == "horizon" else 90 - elevation
    arrays |= {"tx_pos": [[0, 0, 1]], "rx_pos": [[3**0.5, 0, 2], [4, 0, 5]]}
    Path("s").mkdir()
    for key, x in arrays.items():
        np.savez(f"s/{key}_t000_tx000_r001.npz", **{key: x})
    assert load_site("s", facing=0, base_station=0).elevation_deg.tolist() == [30, 45]


def test_a_dynamic_folder_asks_for_a_scene():
    scenario()
    Path("d").mkdir()
    Path("s").rename("d/scene_0")
    with pytest.raises(InputError, match=r"name one, as in d.scene_0"):
        load_site("d", facing=0, base_station=0)
