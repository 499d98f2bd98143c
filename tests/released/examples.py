"""The examples that ``record.py`` made with each release."""

import json
import tarfile
from pathlib import Path

import numpy as np
import torch

RECORDS = Path(__file__).parent


def unpack(release):
    """Unpacks the examples into the working directory, and gives what the release computed."""
    with tarfile.open(RECORDS / release / "formats.tar.xz") as archive:
        archive.extractall(filter="data")
    with np.load("expected.npz") as values:
        return {k: v if v.dtype.kind == "U" else torch.from_numpy(v) for k, v in values.items()}


def size_of(release):
    return sum(path.stat().st_size for path in (RECORDS / release).iterdir())


def assert_near(found, expected, tolerance=1e-4):
    """Within a share of how much the rows of ``expected`` differ, which a constant would miss."""
    assert found.shape == expected.shape
    assert (found - expected).norm() <= tolerance * (expected - expected.mean(0)).norm()


def as_released(folder):
    """Take from a run's record what the releases up to 33f4378 did not write."""
    path = Path(folder, "run.json")
    manifest = json.loads(path.read_text())
    for key in ("code", "predates_warmup", "verdict"):
        manifest.pop(key, None)
    manifest["config"]["method"].pop("gain_warmup", None)
    path.write_text(json.dumps(manifest))
