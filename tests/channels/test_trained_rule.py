"""A trained rule numbers the components of its own mixture, and other examples give another."""

from dataclasses import replace

import pytest
import torch

import irs_torch


def examples(count, seed):
    generator = torch.Generator().manual_seed(seed)
    line = irs_torch.Surface(1, 8)
    return irs_torch.sample_channels(line, count, paths=1, generator=generator).channel


@pytest.fixture(scope="module")
def patterns():
    """A pattern with a trained rule, and the same with the rule's first two components only."""
    with pytest.MonkeyPatch.context() as patch:
        # Two steps do not make a rule that would be kept.
        patch.setattr("irs_torch.experiments.adapt._best", lambda *_: 1)
        pattern = irs_torch.design(8, 4, channels=examples(150, 0), adaptive=True, max_steps=2)
    policy = pattern.policy
    narrow = replace(policy, components=policy.components[:2], shares=policy.shares[:2])
    return pattern, replace(pattern, policy=narrow)


def played(pattern, **settings):
    sounder, h, pilots = irs_torch.Sounder(pattern, **settings), examples(1, 2)[0], []
    while not sounder.done:
        pilots.append(sounder.next())
        sounder.update(pilots[-1] @ h)
    return torch.stack(pilots)


def test_a_sounder_uses_the_numbers_only_with_the_patterns_own_mixture(patterns):
    assert not torch.equal(*map(played, patterns))
    # With so few examples the first pattern's numbers are out of range, and the second's within.
    assert torch.equal(*(played(x, channels=examples(10, 1)) for x in patterns))


def test_scores_on_other_examples_do_not_use_the_numbers(patterns):
    first, second = (irs_torch.evaluate(x, channels=examples(10, 1), trials=8) for x in patterns)
    assert first["mean_nmse_db"].value == second["mean_nmse_db"].value
