"""Each row of the table of sources in docs/data.md, on a file as its program would save it."""

import re
import shlex
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import scipy.io
import torch

from brcl.data import open_csi
from brcl.data.findings import find_faults
from tests.data.readers import test_dichasus as dichasus
from tests.data.readers.test_containers import cell
from tests.data.readers.test_matlab import save_workspace, strings
from tests.samples import ROOT, channels, random_rays, write_v4

ROWS = re.findall(r"\| `(source=.*)` \|", (ROOT / "docs/data.md").read_text(encoding="utf-8"))
assert ROWS, "docs/data.md has lost its table of sources"


def write_measured(source):
    h = (100 * channels(6, 64, 2, 3)).round()  # sample, subcarrier, rx, tx
    planes = h[:, :, 0].transpose(0, 2, 1)
    if source == "workspace.mat":
        others = {"note": strings(["lab"]), "T": pd.DataFrame({"x": np.arange(6.0)})}
        save_workspace(source, H=np.moveaxis(h, 0, 3), **others)
    elif source == "intel.npy":  # packet, subcarrier, the card's 3 antennas, 2 streams
        np.save(source, (h := h[:, :30]).transpose(0, 1, 3, 2))
    elif source == "trace.mat":
        packets = [{"Nrx": 3, "csi": np.moveaxis(x, 0, 2)} for x in (h[:, :30])]
        scipy.io.savemat(source, {"csi_trace": cell(packets)})
        return h[:, :30]
    elif source == "nexmon.npy":
        np.save(source, planes[:, 0])
        return h[:, [*range(-28, 0), *range(1, 29)], :1, :1]
    elif source == "esp32.npy":
        pairs = np.stack([planes[:, 0].imag, planes[:, 0].real], -1)
        np.save(source, pairs.reshape(6, 128).astype(np.int16))
        return h[:, [*range(-26, 0), *range(2, 27)], :1, :1]
    elif source == "amplitudes.npy":
        np.save(source, abs(planes))
        return abs(h[:, :, :1])
    elif source == "polar.npz":
        np.savez(source, mag=20 * np.log10(abs(planes)), angle=np.angle(planes, deg=True))
        return h[:, :, :1]
    elif source.endswith(".tfrecords"):
        Path(source).write_bytes(dichasus.RAW)
        return dichasus.CSI[:, ::8]
    elif source == "campaign":
        Path(source).mkdir()
        for i, sample in enumerate(planes):
            np.save(f"{source}/shot_{5 * i}.npy", sample)
        return h[:, :, :1]
    else:
        return None
    return h


def write_simulated(source):
    h = channels(6, 5, 2, 8)
    ours = h.transpose(0, 2, 3, 1)
    # user, rx, station, tx, time, frequency
    response = np.stack([ours, 2 * ours], 3)[:, :, None]
    if source == "scenarios/chicago":
        return open_csi(write_v4(Path(source), random_rays()))[:].numpy()
    if source == "channels.npy":
        np.save(source, ours)
    elif source == "dataset.mat":
        stations = [{"user": cell([{"channel": x} for x in part])} for part in np.split(ours, 2)]
        scipy.io.savemat(source, {"DeepMIMO_dataset": cell(stations)})
    elif source == "cfr.npy":
        np.save(source, response)
    elif source == "h_freq.pt":
        torch.save(torch.from_numpy(response).unflatten(0, (2, 3)), source)
    elif source == "panel.pt":
        h = channels(6, 5, 2, 32)
        by_column = h.reshape(6, 5, 2, 2, 2, 8).swapaxes(4, 5).reshape(h.shape)
        response = by_column.transpose(0, 2, 3, 1)[:, :, None, :, None]
        torch.save(torch.from_numpy(response).unflatten(0, (2, 3)), source)
    elif source == "slots":
        Path(source).mkdir()
        for i, sample in enumerate(h):
            scipy.io.savemat(f"slots/{i}.mat", {"H": np.stack([sample, 2 * sample], 1)})
    elif source == "quadriga.mat":
        scipy.io.savemat(source, {"H": np.moveaxis(ours, 0, 3)})
    elif source == "csinet.mat":
        h = channels(6, 32, 1, 32)
        planes = np.fft.ifft(np.fft.fft(h[:, :, 0]), axis=1).transpose(0, 2, 1)
        scipy.io.savemat(source, {"HT": np.stack([planes.real, planes.imag], 1).reshape(6, 2048)})
    return h


@pytest.mark.parametrize("typed", ROWS, ids=lambda typed: typed.split()[0][7:])
@pytest.mark.filterwarnings("error::UserWarning")
def test_the_table_of_sources_opens_each_kind(command, monkeypatch, typed):
    for name in ("plot_survey", "save_figure"):  # drawn in tests/cli/test_inputs.py
        monkeypatch.setattr(f"brcl.cli.inspect.{name}", lambda *_: None)
    keys = dict(word.split("=", 1) for word in shlex.split(typed))
    if (expected := write_measured(keys["source"])) is None:
        expected = write_simulated(keys["source"])
    np.testing.assert_allclose(
        open_csi(**keys)[:], expected, rtol=1e-5, atol=1e-6 * ("angle:" in typed)
    )
    shown = command("inspect", *shlex.split(typed)).out
    assert f"= {expected.shape[1:]}" in shown and not find_faults(open_csi(**keys))
