import csv
from pathlib import Path

import numpy as np
import pytest
import torch
from lightning.pytorch import Trainer
from lightning.pytorch.loggers import CSVLogger

import irs_torch
from irs_torch import InputError, InputWarning, Surface, design, estimate
from irs_torch.channels.mixture.library import VectorLibrary
from irs_torch.channels.mixture.posterior import ConditionedMixture
from irs_torch.channels.mixture.sources import Smoothing, Sources
from irs_torch.experiments import DesignModule

SURFACE = Surface(4, 4)


def normal(rng, *shape):
    return rng.normal(size=(*shape, 2)) @ [1, 1j] / np.sqrt(2)


def two_clusters(count, seed):
    """One path on a 4x4 surface, near one of two directions."""
    rng, (down, across) = np.random.default_rng(seed), np.divmod(np.arange(16), 4)
    psi = rng.choice([-0.5, 0.3], (count, 1)) + 0.1 * rng.normal(size=(2, count, 1))
    return normal(rng, count, 1) * np.exp(1j * np.pi * (psi[0] * across - psi[1] * down))


def error_db(pattern, h, snr_db=0, scale=1, **options):
    y = 1 + h @ pattern.reflection.numpy()
    y = y + 10 ** (-snr_db / 20) * normal(np.random.default_rng(9), *y.shape)
    found = estimate(scale * y, pattern, snr_db=snr_db, **options).channel.numpy() / scale
    return 10 * np.log10((abs(found - h) ** 2).sum() / (abs(h) ** 2).sum())


@pytest.fixture(scope="module")
def trained():
    return design(SURFACE, 4, channels=two_clusters(300, 0), snr_db=0, max_steps=60)


def test_the_posterior_is_that_of_explicit_covariances(generator):
    """Each component's covariance is built densely from its parts, by the definitions."""
    surface, h = Surface(3, 2), torch.randn(12, 6, dtype=torch.complex64, generator=generator)
    sources = Sources(VectorLibrary(h, surface), torch.arange(12), generator)
    model = sources.model(Smoothing(0.1, 0.3, 0.3, 0.1, 0.2, 0.01, 0.5))
    V, y = (torch.randn(n, 4, dtype=torch.complex128, generator=generator) for n in (6, 5))
    parts = model.components.to(V)
    bins = torch.cartesian_prod(torch.arange(4) / 2, -torch.arange(6) / 3).double()
    u = surface.response(bins)
    C = (u.T * parts.spectra[:, None]) @ u.conj() + parts.factors.mT @ parts.factors.conj()
    C = C + parts.levels[:, None, None] * (parts.common.T @ parts.common.conj())
    assert torch.allclose(
        (parts.log_weights.exp() + 0j) @ C.flatten(1), model.covariance().flatten(), atol=1e-4
    )
    assert torch.linalg.eigvalsh(C).min() > 0
    inverse = torch.linalg.inv(V.T @ C @ V.conj() + 0.5 * torch.eye(4))
    spread = torch.einsum("tk,ckj,tj->tc", y.conj(), inverse, y).real
    density = parts.log_weights + torch.logdet(inverse).real - 4 * spread.log()
    posterior = ConditionedMixture(parts, model, V, 4, 0.5)
    assert torch.allclose(
        posterior.density(y, scale_free=True).softmax(1), density.softmax(1), atol=1e-4
    )
    assert torch.allclose(posterior.filters(), (C @ V.conj() @ inverse).mT, atol=1e-3)


@pytest.mark.slow
def test_training_beats_random_phases_and_the_other_estimators_on_new_channels(trained):
    h = two_clusters(600, 1)
    random = design(SURFACE, 4, method="random", channels=two_clusters(300, 0), snr_db=0)
    assert (trained.objective, trained.estimator) == ("learned", "learned")
    assert error_db(trained, h) < error_db(random, h) - 2 < -2
    assert (
        error_db(trained, h) < min(error_db(trained, h, estimator=x) for x in ("ml", "lmmse")) - 1
    )


def test_a_saved_pattern_estimates_alone_in_any_units(trained):
    irs_torch.save(trained, "p.pt")
    back, h = irs_torch.load("p.pt"), two_clusters(300, 1)
    assert Path("p.pt").stat().st_size < 4e6
    assert error_db(back, h) == error_db(trained, h)
    for scale in (1e-6, 1e5):
        assert error_db(back, h, scale=scale) == pytest.approx(error_db(back, h), abs=0.7)


def test_channels_unlike_the_examples_get_no_worse_than_zero(trained):
    assert error_db(trained, normal(np.random.default_rng(0), 500, 16), -10) < 0.5
    assert error_db(trained, two_clusters(500, 1), -30) < 0.2


def test_a_prior_with_no_paths_is_learned_as_well_as_lmmse_knows_it():
    rng = np.random.default_rng(0)
    basis = normal(rng, 3, 16) / np.sqrt(3)
    pattern = design(16, 5, method="random", channels=normal(rng, 400, 3) @ basis, snr_db=0)
    A = (np.eye(5) - 1 / 5) @ pattern.W.numpy().conj().T @ basis.T
    error = np.linalg.inv(np.eye(3) + A.conj().T @ A) @ basis.conj() @ basis.T
    best = 10 * np.log10(np.trace(error).real / (abs(basis) ** 2).sum())
    assert error_db(pattern, normal(rng, 1000, 3) @ basis) < best + 0.7


def test_paths_off_the_grid_are_followed_at_high_snr(street):
    surface, (known, unseen) = Surface(6, 6), street.subset(torch.arange(60)).split()
    pattern = design(surface, 24, method="random", site=known, snr_db=30)
    errors = [
        error_db(pattern, unseen.channels(surface).numpy(), 30, estimator=x)
        for x in ("learned", "ml", "mixture", "lmmse")
    ]
    assert errors[0] < min(errors[1:])


@pytest.mark.parametrize(
    "settings", [{"goal": "gain", "direct": "none"}, {"bits": 1}, {"method": "adam"}]
)
def test_goals_states_and_adam_all_train(settings):
    case = {"channels": two_clusters(100, 0), "snr_db": -5, "max_steps": 50} | settings
    patterns = [design(SURFACE, 3, **case), design(SURFACE, 3, **case | {"method": "random"})]
    fresh = two_clusters(500, 1)
    ours, random = (
        irs_torch.evaluate(p, channels=fresh)["beamforming_share"].value for p in patterns
    )
    assert ours > random + 0.02
    assert "bits" not in settings or set(patterns[0].W.flatten().tolist()) == {1, -1}


@pytest.mark.filterwarnings("ignore:::lightning")
@pytest.mark.parametrize("bits", [None, 1])
def test_a_users_trainer_gives_the_same_pattern_and_a_validation_score(bits):
    case = {
        "elements": 8,
        "pilots": 3,
        "channels": two_clusters(20, 0)[:, :8],
        "max_steps": 12,
        "bits": bits,
    }
    module, quiet = (
        DesignModule("adam", **case),
        {"enable_progress_bar": False, "enable_checkpointing": False},
    )
    Trainer(
        accelerator="cpu", max_epochs=1, logger=CSVLogger("logs"), val_check_interval=6, **quiet
    ).fit(module)
    assert torch.equal(module.pattern().W, design(method="adam", **case).W)
    with next(Path("logs").rglob("metrics.csv")).open() as file:
        logged = [float(row["val_loss"]) for row in csv.DictReader(file) if row["val_loss"]]
    assert len(logged) == 2 and logged[-1] == pytest.approx(
        module.pattern().history[-1].item(), rel=1e-5
    )


@pytest.mark.slow
def test_the_commands_and_sweeps_take_a_file_of_channels(run, brief):
    np.save("h.npy", 1e-4 * two_clusters(40, 0))
    flags = "--channels h.npy --elements 4x4"
    printed = run(f"design {flags} --pilots 4 --max-steps 4 --trials 10 --out o")
    assert "Learned from 32 channels" in printed and "fitted to all 40 channels" in printed
    assert {"lbfgs.pt", "pilots.png", "results.csv"} <= {path.name for path in Path("o").iterdir()}
    assert "optimistic" in run("evaluate o/lbfgs.pt --channels h.npy --trials 5")
    np.save("y.npy", np.load("h.npy") @ irs_torch.load("o/lbfgs.pt").reflection.numpy())
    run("estimate o/lbfgs.pt y.npy")
    run("estimate o/lbfgs.pt y.npy --channels h.npy --out again.npz")
    assert np.allclose(
        np.load("y_estimate.npz")["channel"], np.load("again.npz")["channel"], atol=1e-9
    )
    Path("c.yaml").write_text(
        "channels: h.npy\nelements: 4x4\ngoal: [error, gain]\nmax_steps: 2\ntrials: 5"
    )
    assert "2 ran" in run("sweep c.yaml")


@pytest.mark.parametrize(
    ("settings", "words"),
    [
        ({"channels": np.ones((5, 7))}, "one channel a row"),
        ({"channels": np.zeros((5, 16))}, "all zeros"),
        ({"channels": np.full((5, 16), np.nan)}, "NaN"),
        ({"channels": np.broadcast_to(1j, (10**7, 16))}, "limit"),
        ({"channels": np.ones((5, 16)), "site": "street"}, "only one"),
        ({"objective": "learned"}, "needs examples"),
        ({"channels": np.ones((1, 16)), "objective": "learned", "method": "pgm"}, "PGM cannot"),
    ],
)
def test_bad_examples_are_refused(settings, words):
    with pytest.raises(InputError, match=words):
        design(SURFACE, 4, **settings)


def test_a_shape_that_is_not_given_is_not_guessed_in_silence():
    with pytest.warns(InputWarning, match="line of 16"):
        assert design(method="random", channels=two_clusters(1, 0)).surface == Surface(1, 16)


@pytest.mark.slow
def test_factory_target_with_eight_pilots(factory):
    known, unseen = factory.split()
    pattern = design("16x16", 8, site=known, snr_db=0, max_steps=100)
    assert error_db(pattern, np.tile(unseen.channels(pattern.surface), (3, 1))) < -10.5
