"""What each speed trick gains on a whole default command, on an otherwise idle machine.

Usage: python benchmarks/tricks.py
"""

import tempfile
from pathlib import Path

from waiting import seconds

# The code that turns each trick off.
OFF = {
    "nothing": "",
    "products": "import brcl._core.products as p; p._MKL_IS_SLOW = False",
    "threads": "import brcl._core.threads as t; t.side_by_side = lambda js, *_: [j() for j in js]",
    "malloc": "import brcl.cli.memory as m; m.keep_freed_memory = lambda: None",
}
COMMANDS = {
    "pretrain": ("products", "malloc"),
    "evaluate run=bundled": ("products", "threads", "malloc"),
}


def main(scratch: Path) -> None:
    def timed(command: str, trick: str) -> float:
        program = f"{OFF[trick]}\nfrom brcl.cli import main; main()"
        return seconds(scratch, "-c", program, *command.split())

    timed("prepare", "nothing")
    for i, (command, tricks) in enumerate(COMMANDS.items()):
        print(f"{command}: {(usual := timed(f'{command} out={i}', 'nothing')):.0f} s")
        for trick in tricks:
            ratio = timed(f"{command} out={i}-{trick}", trick) / usual
            print(f"  without {trick}: {ratio:.2f} times as long", flush=True)


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as folder:
        main(Path(folder))
