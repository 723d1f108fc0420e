"""Rician links, a user's own channel model, and the figures of a usual simulation section."""

import math
import runpy
from pathlib import Path

import pytest
import torch
from matplotlib.figure import Figure
from scipy.stats import kstest, rice

import irs_torch
from irs_torch import InputError, Surface, baseline, compare, sample_channels
from irs_torch.channels import Rician


def is_rice(x, factor_db, power):
    """Against SciPy's law, whose two parts have a variance of power / (2 (K + 1)) each."""
    factor = 10 ** (factor_db / 10)
    law = rice(math.sqrt(2 * factor), scale=math.sqrt(power / (2 * factor + 2)))
    return kstest(x.abs().flatten(), law.cdf).pvalue > 1e-3


@pytest.mark.parametrize("more", [{}, {"snapshots": 2}, {"antennas": 2, "bs_paths": 1}])
def test_rician_db_gives_rices_law(more, generator):
    h = sample_channels(8, 4000, paths=1, rician_db=10, generator=generator, **more).channel
    assert is_rice(h.flatten(1)[:, -1], 10, 1)


def test_a_pattern_remembers_that_its_paths_do_not_fade(generator):
    pattern = irs_torch.design(8, 4, method="random", rician_db=10)
    assert is_rice(
        sample_channels(pattern, 4000, paths=1, generator=generator).channel[:, 0], 10, 1
    )


PLACES = {
    "bs_position": (0, -30, 10),
    "surface_position": (40, 0, 10),
    "user_position": (43, -4, 10),
}
GAINS = [1e-3 * 50**-2.2, 1e-3 * 5**-2.8, 1e-3 * math.hypot(43, 26) ** -3.5]


@pytest.mark.parametrize("factors", [(300, 6, 3), (6, 300, -100)])
def test_each_link_has_its_power_and_its_fading(factors, generator):
    links = Rician(user_radius=0, rice_factors_db=factors, **PLACES)
    h, direct = links(4000, Surface(1, 4), generator)
    assert is_rice(h[..., 2], 6, GAINS[0] * GAINS[1]) and is_rice(direct, factors[2], GAINS[2])


def test_the_line_of_sight_is_that_of_the_positions(generator):
    """Path lengths at a wavelength so short that the waves are plane."""
    ends = torch.tensor([(0, -30, 14), (40, 0, 10), (43, -4, 2)], dtype=torch.float64)
    links = Rician(1, "2x2", *ends.tolist(), user_radius=0, rice_factors_db=(300,) * 3)
    h, wavelength = links(1, Surface(2, 3, (0.5, 0.25)), generator)[0][0, 0], 1e-5
    elements = torch.tensor([(c / 2, 0, -r / 4) for r in range(2) for c in range(3)]).double()
    antennas = torch.tensor([(0, c / 2, -r / 2) for r in range(2) for c in range(2)]).double()
    elements, antennas = ends[1] + wavelength * elements, ends[0] + wavelength * antennas
    lengths = (antennas[:, None] - elements).norm(dim=-1) + (elements - ends[2]).norm(dim=-1)
    expected = torch.exp(-2j * math.pi * (lengths - lengths[0, 0]) / wavelength)
    assert torch.allclose(h / h[0, 0], expected, atol=1e-4)


def test_users_who_share_a_hop_stay_together(generator):
    h = sample_channels(8, 5, channels=Rician(users=3, antennas=4), generator=generator).channel
    ratios = h / h[:, :, :1]
    assert h.shape == (5, 3, 4, 8) and h.abs().max() < 1e-4
    assert torch.allclose(ratios[:, 0], ratios[:, 2]) and not torch.allclose(ratios[0], ratios[1])
    curves = compare(["random"], "ls", channels=Rician(3, 4), elements=8, snr_db=120, trials=4)
    ratios = (h := curves.replay(curves.rows[0])[1].channel.view(4, 3, 4, 8)) / h[:, :, :1]
    assert torch.allclose(ratios[:, 0], ratios[:, 1])


def test_least_squares_and_the_lmmse_meet_their_closed_forms():
    """DFT pilots leave each element the noise / K. The covariance is s u u^H + (1 - s) I."""
    links, gain, share = Rician(user_radius=0, **PLACES), GAINS[0] * GAINS[1], (10 / 11) ** 2
    case = {"channels": links, "elements": 8, "pilots": 9, "noise_dbm": -90, "trials": 3000}
    ls, lmmse = compare(["dft"], ["ls", "lmmse"], pilot_dbm=27, **case).rows
    noise = 10**-11.7 / gain / 9
    modes = torch.tensor([8 * share + 1 - share, *[1 - share] * 7])
    expected = 10 * (modes * noise / (modes + noise)).mean().log10().item()
    assert ls["mean_nmse_db"] == pytest.approx(10 * math.log10(noise), abs=0.15)
    assert lmmse["mean_nmse_db"] == pytest.approx(expected, abs=0.15)
    assert ls["mean_lmmse_db"] == pytest.approx(lmmse["mean_nmse_db"])


def white(count, surface, generator):
    return 0.01 * torch.randn(count, surface.elements, dtype=torch.cdouble, generator=generator)


def test_a_function_follows_the_elements_in_its_own_units():
    seen = []

    def own(y, W, snr_db):
        seen.append(snr_db)
        return y @ torch.linalg.pinv(W.conj())

    curves = compare("dft", own, channels=white, elements=[4, 8], pilots=10, snr_db=60, trials=500)
    assert seen[0] == pytest.approx(60)
    assert [x["mean_nmse_db"] for x in curves.rows] == pytest.approx([-30, -30], abs=0.4)
    W, truth, y = curves.replay(curves.rows[1])
    assert (y - truth.channel @ W.conj()).std() == pytest.approx(1e-3, rel=0.05)


def test_a_user_nearer_than_the_reference_distance_gains_no_more(generator):
    near = {"bs_position": (0, -10, 0), "surface_position": (0, 0, 0), "user_position": (0, 0.1, 0)}
    links = Rician(**near, user_radius=0, exponents=(2, 2, 2), rice_factors_db=(100, 100, 100))
    h, _ = links(3, irs_torch.Surface(1, 4), generator)
    # 30 dB on each hop at 1 m, and 20 dB more for the base station's 10 m.
    assert (20 * h.abs().log10() + 80).abs().max() < 1e-3


def test_each_set_of_users_meets_a_random_setting_of_its_own():
    def steady(count, surface, generator):
        return torch.ones(count, 2, 2, surface.elements) * torch.eye(2)[..., None]

    case = {"channels": steady, "snr_db": 0, "power_db": -30, "estimator": "ls", "trials": 100}
    rate = irs_torch.evaluate(irs_torch.baseline("dft", 8, 9), **case)["random_setting_rate"]
    # Random phases add 8 elements in power, and at a low SNR the rate is linear in that.
    assert rate.low < rate.high and rate.value == pytest.approx(8e-3 / math.log(2), rel=0.3)


def test_a_pattern_from_a_function_estimates_in_its_units(generator):
    case = {"channels": Rician(**PLACES), "elements": 16, "pilots": 4, "snr_db": 125}
    irs_torch.save(irs_torch.design(max_steps=10, **case), "a.pt")
    truth = sample_channels(16, 200, channels=case["channels"], generator=generator)
    pattern = irs_torch.load("a.pt")
    y = irs_torch.observe(pattern, truth, snr_db=125, generator=generator)
    found, told = (irs_torch.estimate(y, pattern, snr_db=x).channel for x in (None, 125))
    assert torch.equal(found, told) and (found - truth.channel).norm() < 0.7 * truth.channel.norm()


@pytest.mark.parametrize(
    ("given", "words"),
    [
        ({"channels": lambda count, surface, generator: torch.ones(count, 5)}, "must be"),
        ({"channels": lambda count, surface, generator: 1 / 0}, "ZeroDivisionError"),
        ({"channels": lambda *x: (white(*x), torch.ones(1, 1))}, "direct paths of the shape"),
        ({"channels": Rician(users=3), "users": 2}, "come with 3"),
        ({"channels": white, "antennas": 4}, "one antenna"),
        ({"user_radius": 2}, "add channels rician"),
        ({"pilot_dbm": 10}, "give both"),
        ({"pilot_dbm": 10, "noise_dbm": -80, "snr_db": 3}, "same thing"),
    ],
)
def test_bad_input_is_refused(given, words):
    with pytest.raises(InputError, match=words):
        irs_torch.evaluate(baseline("random", 8), **given)


def test_flags_give_the_same_links(run, monkeypatch):
    flags = "--elements 8 --pilot-dbm 20 30 --noise-dbm -100 --trials 6 --estimators ls"
    run(f"compare random {flags} --channels rician --users 2 --antennas 2 --user-radius 1 --out a")
    Path("links.py").write_text(
        "import irs_torch\nown = irs_torch.channels.Rician(2, 2, user_radius=1)"
    )
    monkeypatch.syspath_prepend(".")
    run(f"compare random {flags} --channels links:own --out b")
    assert Path("a/curves.csv").read_text() == Path("b/curves.csv").read_text()


@pytest.mark.parametrize("more", [{}, {"users": 2, "antennas": 2}])
def test_rates_come_with_their_references(more):
    curves = compare("random", "ml", elements=16, paths=1, snr_db=10, trials=12, **more)
    (row,), score = curves.rows, "sum_rate" if more else "rate_bits"
    assert row["no_surface_rate"] < row["random_setting_rate"] < row[score]
    assert row[score] == pytest.approx(row["perfect_rate"], rel=0.1)
    names = {x.get_label() for x in curves.plot(score, Figure().subplots()).lines}
    assert names >= {"perfect knowledge", "random setting", "no surface"}


def test_with_scatter_the_lmmse_is_drawn_beside_the_curves():
    curves = compare("dft", ["ls"], elements=8, pilots=9, paths=1, scatter=1, snr_db=[-10, 0])
    lines = {x.get_label(): x.get_ydata() for x in curves.plot(ax=Figure().subplots()).lines}
    expected = [-10 * math.log10(1 + 9 * snr) for snr in (0.1, 1)]
    assert lines["LMMSE told the covariance"].tolist() == pytest.approx(expected, abs=0.3)


def test_a_pair_meets_only_its_own_pilots():
    def network(y):
        assert y.shape[-1] == 4
        return y.repeat(1, 4)

    pairs = {
        "ours": ("pgm", "ml"),
        "again": ("pgm", "omp"),
        "net": (baseline("random", 16, 4), network),
    }
    with pytest.warns(irs_torch.InputWarning, match="differ in their pilots"):
        curves = compare(pairs, pilots=8, snr_db=[0, 10], trials=5)
    assert [(x["pattern"], x["estimator"]) for x in curves.rows[:3]] == [
        *(("ours", "ml"), ("again", "omp"), ("net", "network"))
    ]
    alone = compare("pgm", "omp", elements=16, snr_db=[0, 10], trials=5).rows
    assert [x["mean_nmse_db"] for x in curves.rows[1::3]] == [x["mean_nmse_db"] for x in alone]
    with pytest.raises(InputError, match="drop estimators"):
        compare(pairs, "ml")


def test_eight_curves_differ_in_colour_and_in_shape():
    curves = compare(["random", "sweep"], ["ls", "lmmse", "omp", "ml"], trials=3, snr_db=[0, 9])
    lines = curves.plot(ax=Figure().subplots(), bounds=False).lines
    assert len({x.get_color() for x in lines}) == len({x.get_marker() for x in lines}) == 8


def test_a_surface_takes_one_spacing():
    assert Surface(2, 2, 0.25) == Surface(2, 2, (0.25, 0.25))


@pytest.mark.slow
def test_the_example_draws_both_figures(root):
    path = root / "train/examples/simulation_section.py"
    error, rate = runpy.run_path(str(path))["main"]("o")
    assert len(path.read_text().splitlines()) < 30 and len(error.rows) == 24
    assert all(Path("o", x, "curves.pdf").exists() for x in ("nmse", "rate"))
    last = {x["pattern"]: x for x in rate.rows if x["elements"] == 64}
    best = last["learned pilots"]
    assert (
        best["perfect_rate"]
        > best["sum_rate"]
        > last["LMMSE"]["sum_rate"]
        > best["no_surface_rate"]
    )
