"""Metrics that several tasks share. Each is NaN where it is undefined."""

import math
import re

import numpy as np
from numpy.typing import ArrayLike
from scipy.stats import rankdata


def sounds_like_an_error(metric: str) -> bool:
    """Whether a metric's name suggests that lower is better, for one that does not say so."""
    short = r"(?<![a-z])(n?r?mse|mae|ber|bler|evm)(?![a-z])"
    return bool(re.search(rf"error|loss|regret|outage|{short}", metric.lower()))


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
