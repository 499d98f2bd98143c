"""Metrics that several tasks share. Each is NaN where it is undefined."""

import math
import re

import numpy as np
import torch
from numpy.typing import ArrayLike
from scipy.stats import rankdata
from torch import Tensor


def sounds_like_an_error(metric: str) -> bool:
    """Whether a metric's name suggests that lower is better, for one that does not say so."""
    short = r"(?<![a-z])(n?r?mse|mae|ber|bler|evm)(?![a-z])"
    return bool(re.search(rf"error|loss|regret|outage|{short}", metric.lower()))


def as_reals(values: Tensor) -> Tensor:
    """Real or complex values ``(N, ...)`` as real numbers ``(N, k)``."""
    return (torch.view_as_real(values) if values.is_complex() else values).reshape(len(values), -1)


def relative_error(estimate: Tensor, truth: Tensor) -> Tensor:
    """``|estimate - truth|^2 / |truth|^2`` of each sample, ``(N,)``, for any further axes."""
    error, truth = as_reals(estimate - truth), as_reals(truth)
    peak = truth.abs().amax(1, keepdim=True).clamp_min(1e-30)  # squares may underflow
    return (error / peak).square().sum(1) / (truth / peak).square().sum(1).clamp_min(1e-30)


def squared_cosine(estimate: Tensor, truth: Tensor) -> Tensor:
    """``|e^H t|^2 / (|e|^2 |t|^2)`` along the last axis, which no scale and no phase changes."""
    e, t = (x / x.detach().abs().amax(-1, keepdim=True).clamp_min(1e-30) for x in (estimate, truth))
    return _power((e.conj() * t).sum(-1)) / (_power(e).sum(-1) * _power(t).sum(-1)).clamp_min(1e-30)


def _power(x: Tensor) -> Tensor:
    return (x * x.conj()).real


def in_db(ratio: Tensor) -> float:
    """A ratio of powers in decibels."""
    return 10 * ratio.double().log10().item()


def pearson(a: ArrayLike, b: ArrayLike) -> float:
    """The linear correlation of two vectors."""
    x, y = (v - v.mean() for v in (np.asarray(a, np.float64), np.asarray(b, np.float64)))
    norm = math.sqrt((x @ x) * (y @ y))
    return float(x @ y) / norm if norm else math.nan


def spearman(a: ArrayLike, b: ArrayLike) -> float:
    """The correlation of the ranks of two vectors, with ties at their mean rank."""
    return pearson(rankdata(a), rankdata(b))


def auc(score: ArrayLike, positive: ArrayLike) -> float:
    """The probability that a positive is scored above a negative; a tie counts half."""
    is_positive = np.asarray(positive, bool)
    positives, negatives = int(is_positive.sum()), int((~is_positive).sum())
    wins = rankdata(score)[is_positive].sum() - positives * (positives + 1) / 2
    return float(wins / (positives * negatives)) if positives and negatives else math.nan


def top_ratio(score: np.ndarray, value: np.ndarray) -> float:
    """The value of each row's best-scored entry over the row's best value, averaged."""
    chosen = np.take_along_axis(value, score.argmax(1)[:, None], 1)[:, 0]
    return float((chosen / value.max(1)).mean())


def top_recall(score: np.ndarray, value: np.ndarray, share: float) -> float:
    """How many of each row's top ``share`` by value are in its top ``share`` by score."""
    count = max(1, round(share * score.shape[1]))
    found, wanted = (np.argsort(-x, 1, kind="stable")[:, :count] for x in (score, value))
    return float((found[:, :, None] == wanted[:, None, :]).any(1).mean())
