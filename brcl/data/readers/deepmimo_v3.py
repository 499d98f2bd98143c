"""DeepMIMO v3 folders: ``params.mat`` and files named like ``BS1_UE_0-5358.mat``."""

import re
from collections.abc import Iterator
from pathlib import Path

import numpy as np
import scipy.io

from brcl._core.errors import BRCLError, reading
from brcl.data.channel.paths import Rays, Scenario
from brcl.data.readers.choice import Choice, chosen

_USER_FILE = re.compile(r"BS(\d+)_UE_(\d+)-(\d+)\.mat")
# A v3 link has the rows phase, delay, power, then azimuth and zenith of arrival and of departure.
_ROW_ORDER = [2, 0, 1, 6, 5, 4, 3]
_LINE_OF_SIGHT = 7


def _rays(parts: list[tuple[int, int, int, Path]], tx_power_db: float) -> Iterator[Rays]:
    for station, first_user, _, path in parts:
        with reading(path):
            content = scipy.io.loadmat(path, variable_names=["channels", "channels_VV", "rx_locs"])
            cells = content["channels" if "channels" in content else "channels_VV"]
            links = [cell[0, 0][0] for cell in cells.ravel()]
            longest = max(link.shape[1] for link in links)
            values = np.full((len(links), longest, len(_ROW_ORDER)), np.nan, np.float32)
            labels = np.full((len(links), 4), np.nan, np.float32)
            places = content.get("rx_locs", np.empty((0, 0)))
            if len(places) == len(links) and places.shape[1] >= 3:
                labels[:, :3] = places[:, :3]
            for user, link in enumerate(links):
                if link.size and len(link) > _LINE_OF_SIGHT:
                    labels[user, 3] = (link[_LINE_OF_SIGHT] == 1).any()
                if link.size:
                    values[user, : link.shape[1]] = link[_ROW_ORDER].T
        values[..., 0] -= tx_power_db
        yield Rays(values, station - 1, first_user, labels)


def v3_scenario(folder: Path, name: str, choice: Choice) -> Scenario:
    """All links from base stations to users; of a dual-polarised scenario, the VV links."""
    params_path = folder / "params.mat"
    if not params_path.is_file():
        raise BRCLError(
            f"{folder} holds DeepMIMO v3 user files but no params.mat. Copy it there from the "
            "scenario's zip."
        )
    with reading(params_path):
        params = scipy.io.loadmat(params_path)
        carrier_hz, tx_power_db, num_stations = (
            float(params[key].item()) for key in ("carrier_freq", "transmit_power", "num_BS")
        )
    matches = ((_USER_FILE.fullmatch(path.name), path) for path in folder.iterdir())
    parts = sorted((int(m[1]), int(m[2]), int(m[3]), path) for m, path in matches if m)
    num_users = max((end for _, _, end, _ in parts), default=1)
    chosen(name, "grids", choice.grids, [0])
    stations = [1 + i for i in chosen(name, "stations", choice.stations, range(int(num_stations)))]
    parts = [part for part in parts if choice.stations is None or part[0] in stations]
    for station in stations:
        covered = 0
        for _, first, end, _ in (part for part in parts if part[0] == station):
            covered = end if first == covered else covered
        if covered < num_users:
            raise BRCLError(
                f"{folder} lacks BS{station}_UE_{covered}-*.mat, though params.mat counts "
                f"{int(num_stations)} base stations. Unzip or download the scenario again."
            )
    files = [params_path, *(path for *_, path in parts)]
    return Scenario(name, carrier_hz, files, _rays(parts, tx_power_db))
