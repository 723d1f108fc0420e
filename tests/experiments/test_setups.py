"""The settings of a usual paper: a Rician factor, a link budget, the net rate and the modulus."""

import warnings
from pathlib import Path

import pytest

import irs_torch
from irs_torch import InputError, InputWarning, baseline, estimate, evaluate, observe


def test_rician_db_is_the_paths_power_over_the_scatters(generator):
    truth = irs_torch.sample_channels(32, 4000, rician_db=6, generator=generator)
    paths = (truth.gains[:, None] @ irs_torch.Surface(1, 32).steering_vector(truth.angles))[:, 0]
    ratio_db = 20 * (paths.norm() / (truth.channel - paths).norm()).log10()
    assert ratio_db == pytest.approx(6, abs=0.15)


def test_rician_db_sets_the_share_of_scatter(run):
    pattern = irs_torch.design(method="random", scatter=0.9)
    # The LMMSE's mean error depends on the covariance alone.
    case = {"estimator": "lmmse", "trials": 2000}
    steady, fading = (evaluate(pattern, **x, **case) for x in ({"rician_db": 0}, {"scatter": 0.5}))
    assert steady["mean_nmse_db"].value == pytest.approx(fading["mean_nmse_db"].value, abs=0.05)
    assert irs_torch.design(method="random", rician_db=0).settings["scatter"] == 0.5
    with pytest.raises(InputError, match="same thing"):
        evaluate(pattern, rician_db=0, scatter=0.5)
    Path("rooms.yaml").write_text("rician_db: [0, 10]\nmethod: random\nestimator: ls\ntrials: 4\n")
    assert "2 ran" in run("sweep rooms.yaml")


def test_one_users_net_rate_leaves_out_the_pilots():
    for block_length, share in ((None, 0.992), (40, 0.8), (4, 0)):
        scores = evaluate(baseline("random"), block_length=block_length, trials=5)
        assert scores["net_rate"].value == pytest.approx(share * scores["rate_bits"].value)


@pytest.mark.parametrize(
    ("pilots", "true_db", "said_db", "scale"),
    [(8, 0, 120, 1e-6), (8, 20, -70, 1e-6), (48, -10, 30, 1), (48, 20, -10, 1e3)],
)
def test_lmmse_warns_of_an_snr_that_the_readings_contradict(
    generator, pilots, true_db, said_db, scale
):
    W, truth = (
        baseline("random", 32, pilots),
        irs_torch.sample_channels(32, 30, generator=generator),
    )
    y = scale * observe(W, truth, snr_db=true_db, generator=generator)
    with pytest.warns(InputWarning, match=f"contradict snr_db={said_db}: ") as notes:
        estimate(y, W, 3, said_db, estimator="lmmse")
    shown = str(notes[0].message).partition("about ")[2].split()[0]
    assert float(shown) == pytest.approx(true_db, abs=5)
    with warnings.catch_warnings():
        warnings.simplefilter("error", InputWarning)
        for readings in (y, *y[:10]):
            estimate(readings, W, 3, true_db, estimator="lmmse")


def test_an_array_in_place_of_a_number_is_refused_in_one_line():
    with pytest.raises(InputError, match="elements must be a whole number") as error:
        irs_torch.sample_channels(baseline("random"), 2)
    assert "\n" not in str(error.value) and len(str(error.value)) < 300


def test_a_modulus_above_beta_is_warned_of():
    W, truth = baseline("random"), irs_torch.sample_channels(32, 2)
    y = observe(W, truth, snr_db=10)
    for call in (
        lambda W, **beta: evaluate(W, trials=0, **beta),
        lambda W, **beta: estimate(y, W, estimator="ls", **beta),
        lambda W, **beta: irs_torch.compare([W], "ls", trials=2, **beta),
        lambda W, **beta: irs_torch.conditional_crb(W, 0.1, 1, **beta),
    ):
        with pytest.warns(InputWarning, match="above beta = 1,"):
            call(2 * W)
        with pytest.warns(InputWarning) as caught:
            call(W, beta=0.25)
        assert any("above beta = 0.25" in str(x.message) for x in caught)
        with warnings.catch_warnings():
            warnings.simplefilter("error", InputWarning)
            call(W.cfloat()), call(W / 2, beta=0.25)
    with pytest.warns(InputWarning, match="above beta = 1,"):
        observe(2 * W, truth, snr_db=10)
