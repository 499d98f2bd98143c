"""How far ``future_beam.motion=geometric`` agrees with the ray tracer.

A user of a traced grid is moved to the place of another user of its base station, and the beam
powers of its moved paths are compared with those that were traced there. Beside that stands the
same user with only its phases advanced, as under ``motion=doppler``. Pairs are in sight if both
users see the base station, out of sight if neither does, and mixed otherwise.

Usage: python benchmarks/motion.py SCENARIO_FOLDER...
"""

import math
import sys
from collections.abc import Iterator

import numpy as np
import pandas as pd
import torch
from scipy.spatial import KDTree

from brcl._core.seeding import stream
from brcl.beamforming import dft_codebook, gain_ratios
from brcl.data import open_csi
from brcl.data.channel.mobility import doppler_hz, moved_paths, random_signs
from brcl.data.channel.paths import PathData
from brcl.data.channel.synthesis import PHASE, synthesize

DISTANCES_M = [(0, 3), (4, 6), (9, 11), (19, 22)]
PAIRS = 1500  # for each city and distance


def neighbours(city: PathData, nearest_m: float, farthest_m: float) -> np.ndarray:
    """``(2, pairs)``: users of one base station that are so far apart."""
    assert city.labels is not None
    places = np.column_stack([city.labels[:, :3], 1e4 * city.stations])
    pairs = KDTree(places).query_pairs(farthest_m, output_type="ndarray")
    pairs = pairs[np.linalg.norm(np.subtract(*places[pairs.T]), axis=1) > nearest_m]
    rng = np.random.default_rng(0)
    return rng.permuted(rng.permutation(pairs)[:PAIRS], axis=1).T


def compared(city: PathData, start: np.ndarray, end: np.ndarray) -> Iterator[pd.DataFrame]:
    assert city.labels is not None
    codebook = dft_codebook(city.shape.num_tx, 2)
    traced, paths = gain_ratios(city[end], codebook), torch.from_numpy(city.paths(start))
    step_m = torch.from_numpy(city.labels[end, :3] - city.labels[start, :3])
    signs = random_signs(len(start), city.system, stream("motion"))[:, : paths.shape[1]]
    advanced = paths.clone()
    advanced[..., PHASE] += 2 * math.pi * doppler_hz(paths, step_m)
    seeing = (city.labels[start, 3] + city.labels[end, 3]).astype(int)
    for motion, own in {
        "geometric": moved_paths(paths, step_m, signs),
        "doppler": advanced,
    }.items():
        powers = gain_ratios(synthesize(own, city.system), codebook)
        yield pd.DataFrame(
            {
                "sight": np.array(["out of sight", "mixed", "in sight"])[seeing],
                "motion": motion,
                "same best beam": powers.argmax(1) == traced.argmax(1),
                "gain ratio": traced.gather(1, powers.argmax(1, keepdim=True))[:, 0],
                "cosine of powers": torch.cosine_similarity(powers, traced),
            }
        )


def main(folders: list[str]) -> None:
    tables = []
    for city in map(open_csi, folders):
        assert isinstance(city, PathData)
        for span in DISTANCES_M:
            start, end = neighbours(city, *span)
            if len(start):
                tables += [table.assign(metres=span[1]) for table in compared(city, start, end)]
    groups = pd.concat(tables).groupby(["sight", "metres", "motion"])
    print(groups.mean().assign(pairs=groups.size()).round(3).to_string())


if __name__ == "__main__":
    main(sys.argv[1:])
