"""What a saved pattern knows must survive, or be refused, under every way of naming it."""

from pathlib import Path

import numpy as np
import pytest
import scipy.io
import torch

import irs_torch
from irs_torch import InputError, Surface, design

STATES = "amplitude,phase_deg\n0.58,12\n0.66,-171\n"


def received(pattern):
    truth = irs_torch.sample_channels(
        pattern.surface, 3, paths=1, angle_range=pattern.sector.ranges, generator=torch.Generator()
    )
    np.save("y.npy", irs_torch.observe(pattern, truth, snr_db=None).numpy())
    return truth.channel.numpy()


def test_bounds_use_a_patterns_surface_and_range():
    pattern = design(Surface(2, 4, (0.4, 0.3)), 6, method="random", angles=(0, 0.5))
    assert pattern.surface.spacing == (0.4, 0.3)
    told = {"surface": pattern.surface}
    for inherited, explicit in (
        (
            irs_torch.hybrid_crb(pattern, [[0.1, 0.2]]),
            irs_torch.hybrid_crb(pattern.W, [[0.1, 0.2]], **told),
        ),
        (
            irs_torch.bayesian_crb(pattern),
            irs_torch.bayesian_crb(pattern.W, angle_range=[(0, 0.5), (-1, 1)], **told),
        ),
    ):
        assert torch.equal(inherited.angles, explicit.angles)


@pytest.mark.slow
def test_one_angle_flag_keeps_the_rest_of_the_prior(run, brief):
    case = {"bs_azimuth": -40, "user_azimuth": (-30, 30), "user_elevation": (-15, 15)}
    pattern = design("4x4", 8, method="random", **case)
    irs_torch.save(pattern, "p.pt")
    received(pattern)
    assert str(pattern.sector) in run("estimate p.pt y.npy --paths 1 --user-azimuth -30 30")
    assert "[-0.5, 0] x [-0.259, 0.259]" in run("estimate p.pt y.npy --angles -0.5 0 --force")


@pytest.mark.parametrize(
    "source", ["p.csv", "p.mat", "signs.csv --states s.csv", "lines.txt --states s.csv"]
)
def test_measured_states_outrank_the_presets(run, brief, source):
    Path("s.csv").write_text(STATES)
    pattern = design(None, 8, method="random", preset="opensourceris", states="s.csv")
    for name, format in (("p.csv", None), ("p.mat", None), ("lines.txt", "opensourceris")):
        irs_torch.export(pattern, name, format=format)
    np.savetxt("signs.csv", 1 - 2 * pattern.state_indices.numpy(), delimiter=",")
    channel = received(pattern)
    run(f"estimate {source} --preset opensourceris --paths 1 y.npy")
    assert np.allclose(np.load("y_estimate.npz")["channel"], channel, atol=1e-5)


def test_own_spacing_overrides_the_preset():
    assert design(method="random", preset="opensourceris", spacing=0.4).surface.spacing == (
        0.4,
        0.4,
    )


def test_contradictions_are_refused(refused):
    for shape in ("2x4", "4x2"):
        irs_torch.export(design(shape, 4, method="random"), f"{shape}.mat")
    assert "not 2x4" in refused("evaluate 2x4.mat 4x2.mat")
    assert "not 8" in refused("estimate 2x4.mat y.npy --elements 8")
    assert "never rounded" in refused("export 2x4.mat out.csv --bits 1")


def test_the_name_w_does_not_settle_a_foreign_matrix(caplog):
    W = irs_torch.baseline("random", 6, 3).numpy()
    scipy.io.savemat("wide.mat", {"W": W.T})
    with pytest.raises(InputError, match="--layout"):
        irs_torch.load("wide.mat")
    assert np.array_equal(irs_torch.load("wide.mat", elements=6).W, W)
    assert "is read as W" in caplog.text


def test_a_sweep_keeps_out_of_a_designs_folder(run, refused):
    run("design --method random --trials 0 --out o")
    Path("c.yaml").write_text("method: pgm")
    assert "another command" in refused("sweep c.yaml --out o")


def test_a_blind_pattern_does_not_invent_a_channel():
    pattern = design(16, method="sweep", user_azimuth=(20, 20))
    assert irs_torch.evaluate(pattern, trials=20)["mean_nmse_db"].value < 1


@pytest.mark.parametrize("prior", [{"user_azimuth": (20, 40)}, {"angles": (0.25, 0.47)}])
@pytest.mark.parametrize("change", [{"frequency_ghz": 7}, {"spacing": 0.467}, {"pitch_mm": 25.45}])
def test_a_new_carrier_or_spacing_keeps_the_directions(prior, change):
    """20 mm is 0.367 wavelengths at 5.5 GHz, and 0.467 at 7; psi is 2 d sin(azimuth)."""
    pattern = design(16, 8, method="random", pitch_mm=20, frequency_ghz=5.5, **prior)
    psi = 2 * 0.467 * np.sin(np.radians(39))
    y = np.exp(1j * np.pi * psi * np.arange(16)) @ pattern.reflection.numpy()
    assert irs_torch.estimate(y, pattern, 1, **change).angles.item() == pytest.approx(psi)
    assert psi > pattern.sector.ranges[0][1] + 0.1


def test_a_carrier_needs_a_pitch_from_somewhere():
    with pytest.raises(InputError, match="add pitch_mm"):
        irs_torch.evaluate(design(method="random"), frequency_ghz=7)


def test_a_pattern_keeps_its_estimator_and_lmmse_takes_its_paths(run):
    run("design --method random --estimator lmmse --paths 2 --snr-db -10 --trials 0 --out o")
    pattern, y = irs_torch.load("o/random.pt"), 1j * np.arange(8)
    assert pattern.estimator == "lmmse"
    expected = irs_torch.estimate(y, pattern.W, 2, -10, estimator="lmmse").channel
    assert torch.equal(irs_torch.estimate(y, pattern).channel, expected)


def test_another_surface_is_used_or_refused_in_words():
    y, plane = 1j * np.arange(8), Surface(4, 8)
    assert irs_torch.estimate(y, design(method="random"), 1, surface=plane).angles.shape == (1, 2)
    with pytest.raises(InputError, match="not 4x8"):
        irs_torch.estimate(y, design(method="random", angles=(0, 1)), surface=plane)


def test_flags_for_a_foreign_file_leave_ours_alone(run, brief):
    pattern = design(8, 4, method="random", paths=1)
    irs_torch.save(pattern, "ours.pt")
    irs_torch.export(pattern, "ours.mat")
    np.savetxt("theirs.csv", pattern.reflection.angle().rad2deg().numpy(), delimiter=",")
    printed = run("evaluate ours.pt ours.mat theirs.csv --values degrees --trials 4")
    assert (
        len({x.split(None, 1)[1] for x in printed.splitlines() if x.startswith(("ours", "theirs"))})
        == 2
    )
    assert "Note" not in run(
        "design --elements 2x4 --pilots 4 --paths 1 --init ours.pt --bits 1 --method random "
        "--trials 0"
    )


def test_a_saved_pattern_meets_channels_and_losses_on_their_device():
    """The meta device holds no values, so it shows only where a result lives."""
    W, surface = irs_torch.baseline("random", 8, 4), Surface(1, 8)
    truth = irs_torch.sample_channels(surface, 2, device="meta")
    assert irs_torch.observe(W, truth, snr_db=5).device.type == "meta"
    assert irs_torch.HybridLoss(surface, device="meta")(W).device.type == "meta"
