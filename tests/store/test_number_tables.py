import pytest

from dtomo.errors import DtomoError
from dtomo.store.text import decode, number_rows
from dtomo.store.units import angle_unit, length_unit


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "utf-32", "cp1252"])
def test_the_encoding_is_found(encoding):
    assert decode("1.5°\n2.5°".encode(encoding), "file") == "1.5°\n2.5°"


@pytest.mark.parametrize(
    ("text", "words", "rows"),
    [
        ("angle\n1.5 # first\n\n−2D1\nend", ["angle"], [[1.5], [-20]]),
        ("0,5 deg\n3,5 deg", [" deg"], [[0.5], [3.5]]),
        ("1,good,5.5\n2,bad,6.5", [], [[1, 5.5], [2, 6.5]]),
        ("a.tif, 3\nb.tif, 4", [], [[3], [4]]),
        ("0,0\n1,6\n2,12", [], [[0, 0], [1, 6], [2, 12]]),
        ("0,5\n3,5\n6,5", [], [[0.5], [3.5], [6.5]]),
        ("0;0,00\n1;1,50\n2;3,00", [], [[0, 0], [1, 1.5], [2, 3]]),
        ("1;0,5\n2;1,5", [], [[1, 0.5], [2, 1.5]]),
        ("0 0,00\n1 1,50", [], [[0, 0], [1, 1.5]]),
        ("0,5|good|1,5\n2,5|bad, too|3", [], [[0.5, 1.5], [2.5, 3]]),
        ('"a;b",1,2\n"c;d",3,4', [], [[1, 2], [3, 4]]),
        ('"1,234.5"\n"2,000"\n7.5', [], [[1234.5], [2000], [7.5]]),
        ("1.234,5;2\n3.000;4,25", [], [[1234.5, 2], [3000, 4.25]]),
        ('Title\n""\nvalue\n-\n1\n2', ["Title", '""', "value", "-"], [[1], [2]]),
        ("[1 2 3 4\n5 6]", [], [[1, 2, 3, 4, 5, 6]]),
    ],
)
def test_tables_as_people_write_them(text, words, rows):
    assert number_rows(text, "file") == (words, rows)


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("1\nlost\n3", "Line 2 of file is not plain numbers"),
        ("1\n2x", "Line 2 of file is not plain numbers"),
        ("(5)\n6", "Line 1 of file is not plain numbers"),
        ("1 2\n3", "Line 1 of file holds 2 numbers"),
        ("1;0,5\n2;1.5", "mixes decimal commas"),
        ("0,3\n1,9\n2,4", "'1,9' may be one number"),
        ("value\nn/a\n2\n3", "Line 2 of file lacks a value"),
        ("1\n#N/A\n3", "Line 2 of file lacks a value"),
        ("1\n2\nNULL", "Line 3 of file lacks a value"),
        ("1;;3\n4;5;\n7;8;9", "Line 1 of file lacks a value"),
        ("words", "no lines of numbers"),
    ],
)
def test_a_doubtful_table_is_refused(text, message):
    with pytest.raises(DtomoError, match=message):
        number_rows(text, "file")


def test_units_as_files_spell_them():
    assert length_unit([b"Microns"]) == "micrometer"
    assert length_unit("millimetres") == "millimeter"
    assert length_unit("pixel") is None
    assert angle_unit("theta (Degrees)") == "deg"
    assert angle_unit(b"rad") == "rad"
    assert angle_unit("gradient") is None
    assert angle_unit("deg or rad") is None
