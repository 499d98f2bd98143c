"""Whitening, and the head for user selection that learns from it."""

import pytest
import torch
from torch.testing import assert_close

from brcl._core.seeding import seeded, stream
from brcl.tasks import UserSelection
from brcl.tasks.base import Examples
from brcl.tasks.heads.whitening import whitener


def correlated(samples, dim):
    with seeded("whitening"):
        u = torch.randn(samples, dim) @ (torch.randn(dim, dim) * torch.logspace(0, -2, dim)).T
    return (u - u.mean(0)) / u.std(0, correction=0)


@pytest.mark.parametrize(("samples", "dim"), [(300, 20), (10, 40)])
def test_it_is_the_inverse_root_of_the_covariance_with_a_ridge(samples, dim):
    u = correlated(samples, dim)
    values, vectors = torch.linalg.eigh(u.double().T @ u.double() / samples)
    root = vectors * (values + 0.1).rsqrt() @ vectors.T
    root /= (u.double() @ root).square().mean().sqrt()
    assert_close(whitener(u)(torch.eye(dim)), root.float(), atol=1e-4, rtol=1e-4)


def test_a_collapsed_encoder_stays_finite():
    u = torch.zeros(5, 3)
    assert_close(whitener(u)(u), u)


def fitted(task, u, count):
    with seeded("sets"):
        members, utility = torch.randint(len(u), (count, 2)), torch.rand(count, 1)
        labels = {"utility": utility, "good": utility > 0.5, "pair_overlap": utility}
        labelled = Examples(None, members, labels)
        head = task.head(u.shape[1], labelled)
    task.fit(head, u, labelled, stream("order"))
    return head(u[members])


def test_the_fitted_head_reads_representations_as_they_are():
    u = correlated(50, 8)
    plain = fitted(UserSelection((2,), max_steps=10), whitener(u)(u), 30)
    assert_close(
        fitted(UserSelection((2,), max_steps=20, whiten=True), u, 30), plain, atol=1e-5, rtol=1e-4
    )


@pytest.mark.parametrize(
    ("keys", "steps"),
    [
        ({}, (50, 120)),
        ({"whiten": False}, (100, 240)),
        ({"max_steps": 200}, (100, 200)),
        ({"max_steps": 200, "whiten": True}, (50, 100)),
    ],
)
def test_it_takes_half_the_steps_unless_they_were_chosen(keys, steps, monkeypatch):
    calls = []

    def loss(self, head, u, labels):
        calls.append(len(u))
        return head(u).mean()

    monkeypatch.setattr(UserSelection, "loss", loss)
    for count in (10, 256):
        fitted(UserSelection((2,), **keys), correlated(50, 8), count)
    assert (calls.count(10), calls.count(64)) == steps
