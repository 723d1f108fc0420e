import pytest

import irs_torch
from irs_torch.config.plan import read_plan


@pytest.mark.parametrize("method", ["pgm", "adam", "lbfgs"])
@pytest.mark.parametrize(
    "pilots",
    [pytest.param(k, marks=() if k in (8, 32) else pytest.mark.slow) for k in range(4, 33, 4)],
)
def test_shipped_pattern_has_its_recorded_score(root, pilots, method):
    pattern = irs_torch.load(root / f"checkpoints/paper/n32_k{pilots}_{method}.pt")
    assert pattern.W.shape == (32, pilots) and (pattern.W.abs() - 1).abs().max() < 1e-12
    scores = irs_torch.evaluate(pattern, trials=pattern.scores["trials"])
    names = scores.keys() & pattern.scores.keys()
    assert len(names) > 12
    for name, score in ((name, scores[name]) for name in names):
        # Rounding may tip a close call in the search, and with it one trial's error.
        exact = "bound" in name or name in ("worst_angle_db", "floor_gap_db")
        assert score.value == pytest.approx(
            pattern.scores[name], abs=1e-6, rel=0 if exact else 0.05
        )


def test_shipped_files_are_small_and_configs_are_valid(root):
    assert sum(path.stat().st_size for path in (root / "checkpoints/paper").iterdir()) < 2e6
    plans = [read_plan(path) for path in (root / "train/sweeps").iterdir()]
    assert plans and all(len(plan.jobs) > 1 for plan in plans)
