"""``brcl fit`` as pip installs it, on a file that other people wrote."""

import os
import subprocess
import sys

import numpy as np
import pandas as pd
import scipy.io

from tests.samples import ROOT


def test_it_fits_berlin_writes_its_labels_and_warns_once(real_data, tmp_path):
    site, berlin = tmp_path / "site", real_data / "arrays/BERLIN_UMA_LOS.mat"
    offline = ["--no-deps", "--no-build-isolation", "--no-index", "--disable-pip-version-check"]
    subprocess.check_call([sys.executable, "-m", "pip", "install", *offline, "-t", site, ROOT])
    places = pd.DataFrame(scipy.io.loadmat(berlin)["location"].T[:12, :2], columns=["x", "y"])
    places.loc[11] = -9999
    places.assign(day=places.index % 2).to_csv(tmp_path / "l.csv", index_label="index")
    keys = ["key=H", "layout=tx,sample", "labels=l.csv", "groups=day", "train.steps=2", "out=fit"]
    done = subprocess.run(
        [site / "bin/brcl", "fit", f"source={berlin}", *keys],
        cwd=tmp_path,
        env=os.environ | {"PYTHONPATH": str(site)},
        capture_output=True,
        text=True,
        check=True,
    )
    said = [line for line in done.stderr.splitlines() if line.startswith("warning:")]
    assert len(said) == len(set(said))
    assert sum("-9999" in line for line in said) == 1
    written = pd.read_csv(tmp_path / "fit/labels.csv", index_col="index")
    assert np.allclose(written, places.assign(group=places.index % 2))
