import math

import pytest
from hypothesis import given
from hypothesis import strategies as st

from dicke_lab.files.numbers import parse_angle, parse_complex, parse_count, parse_real


@given(
    st.complex_numbers(allow_nan=False, allow_infinity=False), st.sampled_from("ijIJ"), st.sampled_from(".,")
)
def test_any_complex_number(value, unit, mark):
    assert parse_complex(repr(value).replace("j", unit).replace(".", mark)) == value


@given(st.floats(allow_nan=False, allow_infinity=False), st.sampled_from(".,"), st.sampled_from("-−"))
def test_any_real_number(value, mark, minus):
    assert parse_real(repr(value).replace(".", mark).replace("-", minus)) == value


@given(st.integers(0, 2**31 - 1), st.sampled_from([(",", "."), (".", ","), ("\u202f", ","), ("’", None)]))
def test_any_grouped_count(value, marks):
    assert parse_count(f"{value:,}".replace(",", marks[0]), marks[1]) == value


@pytest.mark.parametrize(
    ("text", "value"),
    [
        ("i", 1j),
        ("-i", -1j),
        ("0.5 - 0.25 i", 0.5 - 0.25j),
        ("1e-3j", 0.001j),
        ("1+-2im", 1 - 2j),
        ("2*I", 2j),
    ],
)
def test_complex_spellings(text, value):
    assert parse_complex(text) == value


@pytest.mark.parametrize(
    ("text", "value"),
    [
        ("90°", (90, "deg")),
        ("-3pi/4", (-0.75 * math.pi, "rad")),
        ("π", (math.pi, "rad")),
        ("1,5", (1.5, None)),
    ],
)
def test_angle_spellings(text, value):
    assert parse_angle(text) == value


@pytest.mark.parametrize("text", ["", "nan", "inf", "1e999", "1 2", "1.2.3", "1_0", "2²", "½", "0x10"])
def test_what_is_no_number(text):
    for parse in (parse_real, parse_complex, parse_angle, lambda cell: parse_count(cell, ".")):
        with pytest.raises(ValueError, match="write"):
            parse(text)


def test_a_count_that_could_be_one_or_a_thousand():
    assert (parse_count("1.000", "."), parse_count("1.000", ",")) == (1, 1000)
    with pytest.raises(ValueError, match="thousands or decimals"):
        parse_count("1.000", None)
