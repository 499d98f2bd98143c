import math

import pytest

from brcl._core.sheets import as_text, decimal_mark, to_number


@pytest.mark.parametrize(
    ("cells", "separator", "expected"),
    [
        (["1,5", "1.234,5", "2.000"], ";", [1.5, 1234.5, 2000]),
        (["1.5", "1,234.5", "2,000"], ",", [1.5, 1234.5, 2000]),
        (["1,234", "5,678"], ";", [1.234, 5.678]),
        (["1.234", "5.678"], ";", [1.234, 5.678]),
        (["\u22121,5E-3", "1\u00a0234,5", "10%"], "\t", [-1.5e-3, 1234.5, 0.1]),
    ],
)
def test_numbers_are_read_by_the_decimal_mark_of_their_file(cells, separator, expected):
    mark = decimal_mark(cells, separator)
    assert [to_number(cell, mark) for cell in cells] == pytest.approx(expected)


def test_what_is_no_number():
    assert all(math.isnan(to_number(cell)) for cell in ("", "NaN", "#N/A"))
    for cell in ("1_000", "3 m", "1,2,3"):
        with pytest.raises(ValueError, match="is not a number"):
            to_number(cell)


def test_a_formula_stays_text():
    assert [as_text(cell) for cell in ("=1+1", "@a", "-b", " +c", "a=b")] == [
        "'=1+1",
        "'@a",
        "'-b",
        "' +c",
        "a=b",
    ]
