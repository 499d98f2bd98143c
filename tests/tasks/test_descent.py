"""The loop that trains heads."""

import warnings

import pytest
import torch

from brcl.tasks.heads.descent import descend


def warnings_of(losses):
    """What ``descend`` says when its steps have these losses."""
    head, steps = torch.nn.Linear(1, 1), iter(losses)

    def loss_of(index):
        return 0 * head.weight.sum() + next(steps)

    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        descend(loss_of, [(head, 0.01)], 1_000, 64, len(losses), torch.Generator())
    return [str(warning.message) for warning in caught]


def test_a_head_that_diverges_says_so():
    (message,) = warnings_of([16] * 20 + [9] * 60 + [24] * 120)
    assert "1,000 labelled examples diverged" in message
    assert "learning_rate" in message


@pytest.mark.parametrize(
    "losses",
    [
        pytest.param([16] * 20 + [9] * 60 + [400] * 20 + [8] * 100, id="recovers"),
        pytest.param([16] * 20 + [0.001] * 160 + [0.01] * 20, id="wavers near zero"),
        pytest.param([16] * 100 + [17] * 100, id="has nothing to learn"),
        pytest.param([1, 1, 3], id="too short to tell"),
    ],
)
def test_other_heads_are_quiet(losses):
    assert warnings_of(losses) == []
