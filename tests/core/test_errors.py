import inspect

import pytest

from brcl._core.errors import warn
from brcl.evaluation.kept import KeptTables


def test_a_warning_names_the_line_of_the_caller_however_deep_it_arises(tmp_path):
    (tmp_path / "scores.json").write_text("{")
    with pytest.warns(UserWarning) as caught:
        line = inspect.currentframe().f_lineno
        warn("Said directly.")
        KeptTables([tmp_path])
    places = [(each.filename, each.lineno) for each in caught]
    assert places == [(__file__, line + 1), (__file__, line + 2)]
