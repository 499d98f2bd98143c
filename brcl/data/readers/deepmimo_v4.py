"""DeepMIMO v4 folders: ``params.json`` and one matrix for each quantity and link set.

They are read here, not by ``deepmimo.load``, which prompts, lower-cases paths and unpickles.
"""

import json
from collections.abc import Callable, Iterator
from contextlib import suppress
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import scipy.io

from brcl._core.errors import BRCLError, list_indices, reading, warn
from brcl.data.channel.paths import Rays, Scenario
from brcl.data.channel.synthesis import AOA_AZIMUTH, AOA_ZENITH, AOD_ZENITH, DELAY_S, PHASE
from brcl.data.readers.choice import Choice, chosen
from brcl.data.readers.numpy_files import load_npz_member

Repair = Callable[[np.ndarray, float], None]  # of Rays.values, in place, given the carrier

# In the order of Rays.values. DeepMIMO's "el" is the zenith angle.
_MATRICES = ("power", "phase", "delay", "aod_el", "aod_az", "aoa_el", "aoa_az")
_SUFFIXES = (".mat", ".npz", ".npy")
_BLOCK_USERS = 50_000


def _add_carrier_phase(values: np.ndarray, carrier_hz: float) -> None:
    turns = carrier_hz * values[..., DELAY_S].astype(np.float64)
    values[..., PHASE] = (values[..., PHASE] - 360 * turns + 180) % 360 - 180


def _conjugate(values: np.ndarray, carrier_hz: float) -> None:
    # MATLAB gives a direct path the phase shift +2 pi fc tau, and the converter copies it.
    values[..., PHASE] = -values[..., PHASE]


def _turn_angles(values: np.ndarray, carrier_hz: float) -> None:
    # The converter stores elevations, and for arrival the direction in which the wave travels.
    values[..., AOD_ZENITH] = 90 - values[..., AOD_ZENITH]
    values[..., AOA_ZENITH] = 90 + values[..., AOA_ZENITH]
    values[..., AOA_AZIMUTH] = values[..., AOA_AZIMUTH] % 360 - 180


# Where deepmimo.convert departs from DeepMIMO's own conventions, and how to mend that.
_FAULTS: dict[str, tuple[Repair, str]] = {
    "sionna": (
        _add_carrier_phase,
        "was converted from Sionna RT, whose phases can lack the carrier phase "
        "exp(-2j pi fc tau), so that paths add up unlike in the tracer's own response",
    ),
    "aerial omniverse": (
        _turn_angles,
        "was converted from Aerial Omniverse (AODT), and its angles are not in DeepMIMO's "
        "convention: they are elevations, and those of arrival point the other way",
    ),
    "matlab": (
        _conjugate,
        "was converted from MATLAB's ray tracer, whose phases grow with the length of a path where "
        "DeepMIMO's fall, so that paths add up as if their phases were conjugated",
    ),
}


def _repair_for(name: str, tracer: str, repair: bool | None) -> Repair | None:
    """The repair that is asked for. With ``repair`` left open, a known fault gets a warning."""
    for word, (mend, fault) in _FAULTS.items():
        if word in tracer.lower():
            if repair is None:
                warn(
                    f"{name} {fault}. Its channels are left as DeepMIMO gives them. repair=true "
                    "(data.repair in the commands that have data) restores them, and repair=false "
                    "keeps them without this warning."
                )
            return mend if repair else None
    return None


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


class _LinkSet(NamedTuple):
    """The files from one station to one grid of users. ``tail`` ends the name of each."""

    station: int
    tail: str
    files: list[Path]


def _labels(folder: Path, tail: str, power: np.ndarray) -> np.ndarray:
    """What a scenario lacks, or holds in another shape, stays unknown."""
    labels = np.full((len(power), 4), np.nan, np.float32)
    with suppress(ValueError):
        labels[:, :3] = _load(_find(folder, f"rx_pos{tail}"), "rx_pos").reshape(len(power), 3)
    with suppress(ValueError):
        direct = _load(_find(folder, f"inter{tail}"), "inter").reshape(power.shape) == 0
        labels[:, 3] = (direct & np.isfinite(power) & (power != 0)).any(1)
    return labels


def _rays(link_sets: list[_LinkSet], repair: Repair | None, carrier_hz: float) -> Iterator[Rays]:
    users: dict[int, int] = {}
    for station, tail, files in link_sets:
        matrices = [_load(path, key) for path, key in zip(files, _MATRICES, strict=True)]
        for path, matrix in zip(files, matrices, strict=True):
            if matrix.ndim != 2 or matrix.shape != matrices[0].shape:
                raise BRCLError(
                    f"{path} has the shape {matrix.shape} and {files[0].name} has "
                    f"{matrices[0].shape}; both must be the same (users, paths). Convert the "
                    "scenario again, with one antenna at each end."
                )
        first_user, labels = users.get(station, 0), _labels(files[0].parent, tail, matrices[0])
        for start in range(0, len(matrices[0]), _BLOCK_USERS):
            part = slice(start, start + _BLOCK_USERS)
            block = np.stack([matrix[part] for matrix in matrices], -1)
            if repair:
                block[~block.any(-1)] = np.nan  # mended, padding by zeros would become a path
                repair(block, carrier_hz)
            yield Rays(block, station, first_user + start, labels[part])
        users[station] = first_user + len(matrices[0])


def _transmitters(name: str, sets: list[dict[str, Any]], synthetic: bool) -> list[tuple[int, int]]:
    """The set and point of each base station."""
    found = []
    for tx_set in (s for s in sets if s["is_tx"]):
        elements = 1 if synthetic else max(1, int(tx_set.get("num_ant", 1)))
        if elements > 1 and tx_set["num_points"] > 1:
            warn(
                f"{name} was traced with synthetic_array=False, so its points are the {elements} "
                "antenna elements of a base station. The first element stands for the station, "
                "whose array is that of data.system."
            )
        found += [(tx_set["id"], point) for point in range(0, tx_set["num_points"], elements)]
    return found


def v4_scenario(folder: Path, name: str, choice: Choice) -> Scenario:
    """The links from transmitters to users. Sets that also transmit are not users."""
    params_path = folder / "params.json"
    with reading(params_path):
        params = json.loads(params_path.read_bytes())
        tracing = params["rt_params"]
        carrier_hz = float(tracing["frequency"])
        scenes = int(params.get("scene", {}).get("num_scenes", 1))
        sets = [params["txrx_sets"][key] for key in sorted(params["txrx_sets"])]
        transmitters = _transmitters(name, sets, tracing.get("synthetic_array", True))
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
    stations = chosen(name, "stations", choice.stations, range(len(transmitters)))
    grids = chosen(name, "grids", choice.grids, grids)
    tails = {
        station: ["_t{:03}_tx{:03}_r{:03}".format(*transmitters[station], rx) for rx in grids]
        for station in stations
    }
    on_disk = {
        path.stem[path.stem.rfind("_t", 0, path.stem.rfind("_tx")) :] for path in folder.iterdir()
    }
    idle = [station for station in stations if on_disk.isdisjoint(tails[station])]
    if 0 < len(idle) < len(stations):
        warn(
            f"{name}: base stations {list_indices(idle)} have no ray files, and are left out. An "
            "idle radio unit has none; otherwise unzip or download the scenario again."
        )
        stations = [station for station in stations if station not in idle]
    link_sets = [
        _LinkSet(station, tail, [_find(folder, matrix + tail) for matrix in _MATRICES])
        for station in stations
        for tail in tails[station]
    ]
    repair = _repair_for(name, str(tracing.get("raytracer_name")), choice.repair)
    files = [params_path, *(path for link_set in link_sets for path in link_set.files)]
    files += sorted([*folder.glob("rx_pos_t*"), *folder.glob("inter_t*")])  # the labels
    choices = ("repaired",) if repair else ()
    return Scenario(name, carrier_hz, files, _rays(link_sets, repair, carrier_hz), choices)
