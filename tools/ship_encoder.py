"""Make a finished run the shipped one of its kind: python tools/ship_encoder.py RUN."""

import shutil
import sys

from brcl.data.readers.bundled import TRAIN_CITIES
from brcl.runs.folder import ENCODER, LOG, MANIFEST, SHIPPED, open_run

if __name__ == "__main__":
    if len(sys.argv) != 2:
        sys.exit(__doc__)
    run = open_run(sys.argv[1])
    any_array = run.encoder().config.any_array
    weights = SHIPPED["bundled/any_array" if any_array else "bundled"]
    if not {source.path for source in run.data.train} <= set(TRAIN_CITIES):
        sys.exit("Only a run on the bundled training cities may ship.")
    run.encoder().save(weights / ENCODER, half=not any_array)
    for name in (MANIFEST, LOG):
        shutil.copyfile(run.folder / name, weights / name)
