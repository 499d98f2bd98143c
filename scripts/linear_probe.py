"""The same as ``brcl linear_probe``. ``--help`` lists the keys."""

from brcl.cli import run

if __name__ == "__main__":
    run("linear_probe")
