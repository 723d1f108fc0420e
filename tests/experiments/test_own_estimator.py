import functools
import sys
from pathlib import Path

import numpy as np
import pytest
import torch
from torch import nn

import irs_torch
from irs_torch import InputError, baseline, compare, estimate, evaluate

W = baseline("random", 16, 8)
MODULE = """import numpy as np

def least_squares(y, W):
    V = W.numpy().conj()
    return y.numpy() @ np.linalg.pinv(V - V.mean(1, keepdims=True), rcond=1e-9)

def broken(y, W):
    return 1 / 0
"""


def omp(y, W, paths):
    """Plain NumPy, one measurement at a time."""
    y, W = np.asarray(y), np.asarray(W)
    U = np.exp(1j * np.pi * np.outer(np.arange(len(W)), np.arange(-64, 64) / 64))
    A = W.conj().T @ U
    A, found = A - A.mean(0), []
    for row in y - y.mean(1, keepdims=True):
        residual, chosen = row, []
        for _ in range(paths):
            chosen.append(np.argmax(abs(A.conj().T @ residual) / np.linalg.norm(A, axis=0)))
            gains = np.linalg.lstsq(A[:, chosen], row, rcond=None)[0]
            residual = row - A[:, chosen] @ gains
        found.append(U[:, chosen] @ gains)
    return np.array(found)


def least_squares(y, W):
    return y @ torch.linalg.pinv((W - W.mean(1, keepdim=True)).conj(), rtol=1e-5)


@pytest.fixture
def mine(monkeypatch):
    Path("mine.py").write_text(MODULE)
    monkeypatch.setattr(sys, "path", list(sys.path))
    yield
    sys.modules.pop("mine", None)


def test_a_numpy_omp_gets_the_same_error_as_by_hand():
    curves = compare("pgm", {"mine": omp}, paths=2, snr_db=[0, 20], trials=100)
    for index, row in enumerate(curves.rows):
        played, truth, y = curves.replay(index)
        found, h = omp(y, played, 2), truth.channel.numpy()
        by_hand = 20 * np.log10(np.linalg.norm(found - h) / np.linalg.norm(h))
        assert row["mean_nmse_db"] == pytest.approx(by_hand, abs=1e-9)
        assert np.allclose(estimate(y, played, 2, estimator=omp).channel, found)


@pytest.mark.parametrize(
    "settings",
    [
        {},
        {"shared": ("subcarriers", "antennas"), "subcarriers": 3, "antennas": 2},
        {"antennas": 2, "users": 2},
        {"calibration": np.exp(1j * np.arange(16.0) ** 2)},
    ],
    ids=lambda x: " ".join(x),
)
def test_a_function_scores_as_the_same_method_does_by_name(settings):
    own, named = (evaluate(W, estimator=x, trials=4, **settings) for x in (least_squares, "ls"))
    assert own.keys() == named.keys()
    assert all(own[k].value == pytest.approx(named[k].value, rel=1e-4) for k in own)


def test_it_is_told_what_it_names_in_the_users_own_axes():
    seen = []

    def everything(y, W, surface, *, snr_db, paths=7):
        seen.append((y.shape, W.shape, str(surface), snr_db, paths))
        return torch.zeros(*y.shape[:-1], 16), y.mean(-1)

    link = {"shared": ("subcarriers", "antennas"), "subcarriers": 3, "antennas": 2}
    evaluate(W, elements="4x4", estimator=everything, snr_db=7, paths=2, trials=5, **link)
    found = estimate(torch.arange(8.0) * 1j, W, estimator=everything)
    evaluate(W, estimator=functools.partial(everything, paths=4), trials=1)
    assert seen == [
        ((5, 3, 2, 8), (16, 8), "4x4", 7, 2),
        ((1, 8), (16, 8), "16", None, 7),
        ((1, 8), (16, 8), "16", 5, 4),
    ]
    assert found.direct == 3.5j and found.channel.shape == (16,) and not found.trusted


def test_beside_power_readings_the_direct_path_is_fitted(generator):
    truth = irs_torch.sample_channels(16, 3, generator=generator)
    dbm = 20 * irs_torch.observe(W, truth, snr_db=None).abs().log10()
    dbm[0, 2] = torch.nan
    found = estimate(
        dbm, W, receiver="power", units="db", floor=-200, estimator=lambda y, W: truth.channel
    )
    assert torch.allclose(found.direct, truth.direct) and (found.explained > 0.999).all()


def test_a_module_is_scored_in_its_own_precision_and_left_as_it_was():
    class Network(nn.Module):
        def __init__(self):
            super().__init__()
            self.layers = nn.Sequential(nn.Linear(16, 32), nn.BatchNorm1d(32), nn.Dropout())

        def forward(self, y):
            parts = self.layers(torch.view_as_real(y).flatten(1))
            return torch.view_as_complex(parts.view(-1, 16, 2))

    network = Network()
    first, again = (evaluate(W, estimator=network, trials=20) for _ in range(2))
    assert first == again and network.training and not network.layers[1].running_mean.any()
    with torch.no_grad():
        network.layers[0].weight.mul_(9)
    assert evaluate(W, estimator=network, trials=20) != first


def test_it_may_change_its_inputs_and_run_an_optimiser():
    def descent(y, W):
        y -= y.mean(-1, keepdim=True)
        W -= W.mean(1, keepdim=True)
        h = torch.zeros(len(y), 16, dtype=y.dtype, requires_grad=True)
        optimizer = torch.optim.SGD([h], lr=0.01)
        for _ in range(300):
            optimizer.zero_grad()
            (h @ W.conj() - y).abs().square().sum().backward()
            optimizer.step()
        return h

    before = W.clone()
    own, named = compare([W], [descent, "ls"], trials=10).rows
    assert own["mean_nmse_db"] == pytest.approx(named["mean_nmse_db"], abs=1e-3)
    assert torch.equal(W, before)


def with_nan(y, W):
    h = least_squares(y, W)
    h[3, 0] = torch.nan
    return h


@pytest.mark.parametrize(
    ("estimator", "words"),
    [
        (lambda y, W: y, r"returned a channel of shape \(6, 8\), not \(6, 16\)"),
        (lambda y, W: (least_squares(y, W), y), r"direct path of shape \(6, 8\), not \(6,\)"),
        (lambda y, W: None, "returned NoneType"),
        (lambda y, W: {"h": y}, "returned dict"),
        (with_nan, r"NaN or infinity in 1 channel\(s\), first for y\[3\]"),
        (lambda y, W: y.nothing, r"raised AttributeError at test_own_estimator.py:\d+"),
        (lambda y, W, sparsity: y, "raised TypeError.*sparsity"),
    ],
)
def test_its_faults_are_reported_as_its_own_with_the_case(estimator, words):
    with pytest.raises(InputError, match=words) as caught:
        compare({"A": W}, {"mine": estimator}, snr_db=[12, 20], trials=6)
    message = str(caught.value)
    assert message.startswith("pattern A at snr_db=12: your estimator mine") and "\n" not in message
    assert ("raised" in words) == (caught.value.__cause__ is not None)


def test_a_sounder_and_an_adaptive_design_take_it():
    pattern = irs_torch.design(16, 8, paths=1, method="random", estimator=omp)
    sounder, h = irs_torch.Sounder(pattern, estimator=omp), pattern.surface.steering_vector(0.25)
    while not sounder.done:
        sounder.update((sounder.next() * h).sum(-1))
    assert torch.allclose(sounder.estimate().channel[0], h)


def test_the_commands_take_module_and_function(run, mine):
    small = "--elements 8 --pilots 5 --paths 1 --trials 6 --estimator mine:least_squares"
    assert "least_squares estimator" in run(f"design {small} --method pgm --out o")
    saved = torch.load("o/pgm.pt", weights_only=True)
    assert saved["estimator"] == "posterior" and "mine" not in repr(saved)
    np.save("y.npy", np.exp(1j * np.arange(5.0) ** 2))
    assert "go by explained" in run("estimate o/pgm.pt y.npy --estimator mine.py:least_squares")
    run("estimate o/pgm.pt y.npy --estimator ls --out ls.npz")
    assert np.allclose(np.load("y_estimate.npz")["channel"], np.load("ls.npz")["channel"])


def test_an_edited_estimator_does_not_overwrite_its_earlier_result(run, refused, mine):
    line = "compare random --estimators mine:least_squares --trials 4 --out o"
    run(line)
    Path("mine.py").write_text(MODULE.replace("return y.", "return 2 * y."))
    assert "different result" in refused(line)


@pytest.mark.parametrize(
    ("reference", "words"),
    [
        ("absent:f", "No module named 'absent'"),
        ("mine:nothing", "has no attribute"),
        ("mine:np", "not a function"),
        ("mine:", "MODULE:FUNCTION"),
        ("some/where.py:f", "No module named"),
        ("mine:broken", "your estimator broken raised ZeroDivisionError at mine.py:8"),
        ("omq", "must be one of"),
    ],
)
def test_a_bad_reference_is_refused_in_one_line(refused, mine, reference, words):
    assert words in refused(f"compare random --trials 4 --estimators {reference}")


def test_no_file_and_no_string_names_code_to_run(refused, mine):
    Path("sweep.yaml").write_text("estimator: mine:least_squares\n")
    assert "names code" in refused("sweep sweep.yaml")
    irs_torch.save(irs_torch.design(method="random"), "p.pt")
    saved = torch.load("p.pt", weights_only=True)
    saved["estimator"] = saved["settings"]["estimator"] = "mine:least_squares"
    torch.save(saved, "p.pt")
    assert estimate(torch.arange(8.0) * 1j, irs_torch.load("p.pt"), 1).loss_db.numel()
    with pytest.raises(InputError, match="names code"):
        evaluate(W, estimator="mine:least_squares")
    assert "mine" not in sys.modules
