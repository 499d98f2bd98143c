"""The labelled sets that ``own_labels.py`` scores, each with rows that ``fit`` never sees."""

from pathlib import Path
from typing import NamedTuple

import numpy as np
import scipy.io

from brcl.data import System, open_csi
from brcl.data.channel.paths import PathData

FILES = ("rfid_rail", "sub6_to_28ghz", "wifi_spots", "person_28ghz", "wifi_angles")
SETS = ("berlin", "site", "indianapolis", *FILES)


class LabelSet(NamedTuple):
    """The samples that ``fit`` gets, with all their labels, and the test rows."""

    csi: np.ndarray
    labels: np.ndarray
    groups: np.ndarray | None
    test_csi: np.ndarray
    test_labels: np.ndarray
    kind: str

    def draw(self, number: int, count: int = 100) -> np.ndarray:
        """The rows that keep their label."""
        return np.sort(np.random.default_rng(number).permutation(len(self.csi))[:count])


def load_set(name: str, folder: Path) -> LabelSet:
    """A file brings its own test rows. Of the other sets, 500 random rows are held out."""
    groups = test = None
    if name in FILES:
        file = np.load(folder / f"labelled/{name}.npz")
        csi, labels, test = file["csi"], file["labels"], file["test"]
        groups = file["groups"][~test] if "groups" in file else None
    elif name == "berlin":
        path = folder / "arrays/BERLIN_UMA_LOS.mat"
        csi = open_csi(path, "H", "tx,sample")[:].numpy()
        labels = scipy.io.loadmat(path)["location"].T
    else:
        city = (
            open_csi("bundled/site")
            if name == "site"
            else open_csi(
                next(folder.glob("deepmimo_v3/*indianapolis")),
                system=System(num_rx=1, subcarrier_stride=20),
            )
        )
        assert isinstance(city, PathData) and city.labels is not None
        rows = np.flatnonzero(city.stations == np.bincount(city.stations).argmax())
        csi, labels = city[rows].numpy(), city.labels[rows, :3]
    if test is None:
        test = np.isin(range(len(csi)), np.random.default_rng(2607).permutation(len(csi))[:500])
    kind = "regression" if labels.dtype.kind == "f" else "classification"
    return LabelSet(csi[~test], labels[~test], groups, csi[test], labels[test], kind)
