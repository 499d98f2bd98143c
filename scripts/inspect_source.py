"""The same as ``brcl inspect``. ``--help`` lists the keys.

A script named inspect.py would hide Python's own module of that name from every script here.
"""

from brcl.cli import run

if __name__ == "__main__":
    run("inspect")
