"""DeepMIMO v4 folders: ``params.json`` and one matrix for each quantity and link set.

They are read here, not by ``deepmimo.load``, which prompts, lower-cases paths and unpickles.
"""

import json
from collections.abc import Iterator
from pathlib import Path

import numpy as np
import scipy.io

from brcl._core.errors import BRCLError, reading
from brcl.data.channel.paths import Rays, Scenario
from brcl.data.readers.array_files import load_npz_member

# In the order of Rays.values. DeepMIMO's "el" is the zenith angle.
_MATRICES = ("power", "phase", "delay", "aod_el", "aod_az", "aoa_el", "aoa_az")
_SUFFIXES = (".mat", ".npz", ".npy")
_BLOCK_USERS = 50_000


def _find(folder: Path, stem: str) -> Path:
    for suffix in _SUFFIXES:
        if (folder / (stem + suffix)).is_file():
            return folder / (stem + suffix)
    raise BRCLError(
        f"{folder} lacks the matrix {stem} ({', '.join(_SUFFIXES)}), which its params.json calls "
        "for. Unzip or download the scenario again."
    )


def _load(path: Path, key: str) -> np.ndarray:
    with reading(path):
        if path.suffix == ".mat":
            matrix = scipy.io.loadmat(path, variable_names=[key])[key]
        elif path.suffix == ".npz":
            matrix = load_npz_member(path, key)
        else:
            matrix = np.load(path, allow_pickle=False)
        return np.asarray(matrix, np.float32)


def _rays(stations: list[list[list[Path]]]) -> Iterator[Rays]:
    for station, grids in enumerate(stations):
        first_user = 0
        for files in grids:
            matrices = [_load(path, key) for path, key in zip(files, _MATRICES, strict=True)]
            for path, matrix in zip(files, matrices, strict=True):
                if matrix.ndim != 2 or matrix.shape != matrices[0].shape:
                    raise BRCLError(
                        f"{path} has the shape {matrix.shape} and {files[0].name} has "
                        f"{matrices[0].shape}; both must be the same (users, paths). Convert the "
                        "scenario again, with one antenna at each end."
                    )
            for start in range(0, len(matrices[0]), _BLOCK_USERS):
                block = np.stack([m[start : start + _BLOCK_USERS] for m in matrices], -1)
                yield Rays(block, station, first_user + start)
            first_user += len(matrices[0])


def v4_scenario(folder: Path, name: str) -> Scenario:
    """All links from transmitters to users. Sets that also transmit are not users."""
    params_path = folder / "params.json"
    with reading(params_path):
        params = json.loads(params_path.read_bytes())
        carrier_hz = float(params["rt_params"]["frequency"])
        scenes = int(params.get("scene", {}).get("num_scenes", 1))
        sets = [params["txrx_sets"][key] for key in sorted(params["txrx_sets"])]
        transmitters = [(s["id"], i) for s in sets if s["is_tx"] for i in range(s["num_points"])]
        grids = [s["id"] for s in sets if s["is_rx"] and not s["is_tx"]]
    if scenes > 1 and not any(folder.glob("power_t*")):
        raise BRCLError(
            f"{params_path} describes a dynamic scenario of {scenes} scenes. Copy it into the "
            "folders of the scenes that you want, and name those folders as sources."
        )
    if not transmitters or not grids:
        raise BRCLError(
            f"{params_path} lists {len(transmitters)} transmitters and {len(grids)} sets of users "
            "(receivers that do not transmit). Choose a scenario that has both."
        )
    stations = [
        [[_find(folder, f"{m}_t{tx:03}_tx{i:03}_r{rx:03}") for m in _MATRICES] for rx in grids]
        for tx, i in transmitters
    ]
    files = [path for station in stations for grid in station for path in grid]
    return Scenario(name, carrier_hz, [params_path, *files], _rays(stations))
