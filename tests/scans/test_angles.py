import numpy as np
import pytest

import dtomo

ANGLES = [-1.5, 0, 22.25, 45, 100.5]


def opened(tmp_path, content, views=5, **options):
    (tmp_path / "a.txt").write_bytes(content.encode() if isinstance(content, str) else content)
    return dtomo.open_scan(np.zeros((views, 1, 8)), angles=tmp_path / "a.txt", **options)


LINES = "\n".join(map(str, ANGLES))
FORMS = [
    LINES.encode("utf-8-sig"),
    LINES.encode("utf-16"),
    LINES.encode("utf-16-be"),
    f"Winkel in °\r{LINES}".replace("\n", "\r").encode("cp1252"),
    f"Scan 7 of 2024-01-02\n\n# theta\n{LINES}\n\n\nend\n",
    LINES.replace(".", ","),
    LINES.replace("\n", ", "),
    LINES.replace(".", ",").replace("\n", ";"),
    LINES.replace("-", "\u2212").replace("\n", "°\n"),
    str(ANGLES),
    "n,angle\n" + "".join(f"{k},{a}\n" for k, a in enumerate(ANGLES)),
    "".join(f"{k + 1};{a};\n" for k, a in enumerate(ANGLES)).replace(".", ","),
    "".join(f'"{k}","{str(a).replace(".", ",")}"\n' for k, a in enumerate(ANGLES)),
    "".join(f"{k + 1}:\t{a:.6e}\n" for k, a in enumerate(ANGLES)),
    "".join(f"proj_{k:03d}.tif,{a}\n" for k, a in enumerate(ANGLES)),
    "n;angle;remark\n" + "".join(f"{k};{a};fine, no drift\n" for k, a in enumerate(ANGLES)),
    "time (s)\ttheta (deg)\tcurrent\n" + "".join(f"{k * 0.3}\t{a}\t{300 - k}\n" for k, a in enumerate(ANGLES)),
]


@pytest.mark.parametrize("content", FORMS)
def test_lists_as_people_save_them(tmp_path, content):
    assert opened(tmp_path, content).geometry.angles_deg.tolist() == ANGLES


@pytest.mark.parametrize(
    ("content", "wanted"),
    [
        ("0,0\n1,45\n2,90\n3,135\n4,180", [0, 45, 90, 135, 180]),
        ("0,0\n22,5\n45,0\n67,5\n90,0", [0, 22.5, 45, 67.5, 90]),
    ],
)
def test_a_comma_is_told_from_an_index(tmp_path, content, wanted):
    assert opened(tmp_path, content).geometry.angles_deg.tolist() == wanted


@pytest.mark.parametrize(("first", "last"), [(0, 3.14), (292.2, 295.3)])
def test_radians_are_told_by_their_span(tmp_path, first, last):
    scan = opened(tmp_path, "\n".join(map(str, np.linspace(first, last, 5))))
    assert scan.geometry.angles_deg[-1] == pytest.approx(np.degrees(last))
    assert "radians" in scan.notes[0]


@pytest.mark.parametrize(
    ("content", "message", "remedy"),
    [
        ("0\n2\n4\n6\n9", "degrees or radians.*--angle-unit", {"angle_unit": "deg"}),
        ("5 0\n3 40\n8 80\n1 120\n2 160", "several columns.*--angle-column", {"angle_column": 1}),
        ("0\n0\n0\n40\n80\n120\n160\n160", "8 angles.*5 images.*--angle-rows 2:7", {"angle_rows": "2:7"}),
        ("0\n40\n8O\n120\n160", "Line 3", None),
        ("n,angle\n0,60-\n1,30-\n2,0\n3,30\n4,60", "Line 3", None),
        ("n,angle\n0,(60)\n1,(30)\n2,0\n3,30\n4,60", "Line 2", None),
        ("index,angle\n0,\n1,\n2,\n3,\n4,", "no angles", None),
        ("0\n40\nn/a\n120\n160", "Line 3", None),
    ],
)
def test_what_is_ambiguous_names_its_remedy(tmp_path, content, message, remedy):
    with pytest.raises(dtomo.DtomoError, match=message):
        opened(tmp_path, content)
    assert remedy is None or opened(tmp_path, content, **remedy).shape[0] == 5
