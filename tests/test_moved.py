import importlib
import pickle

import pytest

from brcl._core.csi import Shape
from brcl._moved import MOVED


@pytest.mark.parametrize("old", MOVED)
def test_a_moved_module_gives_the_names_of_its_new_homes(old):
    for home in MOVED[old].split():
        module = importlib.import_module(f"brcl.{home}")
        own = [v for v in vars(module).values() if getattr(v, "__module__", "") == module.__name__]
        assert getattr(importlib.import_module(f"brcl.{old}"), own[0].__name__) is own[0]


def test_a_pickle_that_names_an_old_module_loads():
    old = pickle.dumps(Shape(3, 2, 8), protocol=0).replace(b"brcl._core.csi", b"brcl.csi")
    assert pickle.loads(old) == Shape(3, 2, 8)
