"""A researcher's own modules in the working directory, and a file of CSI to use them on."""

import importlib
import sys
import warnings
from pathlib import Path

import numpy as np

import brcl
from brcl.data import DataConfig, System, open_csi

SYSTEM = System(num_tx=8, num_rx=1, num_subcarriers=8)
LAYOUT = "sample,subcarrier,rx,tx"
SHORT = {"steps": 2, "batch_size": 16, "precision": "32-true"}
BEAM = {"tasks": ["beam"], "label_fractions": [1.0], "controls": []}


def forget_modules():
    """Drop what was imported from the working directory, as a new command would."""
    for name, module in list(sys.modules.items()):
        if str(getattr(module, "__dict__", {}).get("__file__")).startswith(str(Path.cwd())):
            del sys.modules[name]
    sys.path_importer_cache.clear()
    importlib.invalidate_caches()


def write(**modules):
    """``lab__deep`` is ``lab/deep.py``."""
    for name, text in modules.items():
        path = Path(*name.split("__")).with_suffix(".py")
        path.parent.mkdir(exist_ok=True)
        path.write_text(text)
    forget_modules()


def saved(name="h.npy", city="site", step=30, system=SYSTEM):
    np.save(name, open_csi(f"bundled/{city}", system=system)[::step].numpy())
    return DataConfig(train=[name], layout=LAYOUT)


def pretrain(out, data, **settings):
    return brcl.pretrain(out, data=data, **{"train": SHORT, "model": {"dim": 16}} | settings)


def heard(job):
    """The result, or None after a refusal; and the refusal and the warnings as one text."""
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        try:
            result, refusal = job(), []
        except brcl.BRCLError as error:
            result, refusal = None, [str(error)]
    return result, " ".join(refusal + [str(w.message) for w in caught if w.category is UserWarning])
