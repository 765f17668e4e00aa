import json
import shlex
import threading
import tomllib
from datetime import datetime
from functools import partial
from http.server import SimpleHTTPRequestHandler, ThreadingHTTPServer
from pathlib import Path

import numpy as np
import pytest

import dtomo
from dtomo.api.recipes import with_recipe
from dtomo.options.keywords import PreviewKeywords, ReconstructKeywords
from dtomo.store.credentials import without_credentials
from tests.beamtime.samples import FLAT, small_scan

FIXTURES = Path(__file__).parents[1] / "fixtures"


@pytest.fixture
def read(tmp_path):
    def options_of(text, scan=None, group=ReconstructKeywords, encoding="utf-8", **given):
        (tmp_path / "recipe.toml").write_bytes(text.encode(encoding))
        return with_recipe({"recipe": tmp_path / "recipe.toml", **given}, group, scan)

    return options_of


@pytest.mark.parametrize(
    ("text", "options"),
    [
        (
            'method = "tv"\nremove-rings = true\nmax_iterations = 3',
            {"method": "tv", "remove_rings": True, "max_iterations": 3},
        ),
        ('no-mend = true\n"--bin" = "2"\nsmoothing = 2', {"mend": False, "bin": 2, "smoothing": 2}),
        ('bounds = "0:"\nvolume-shape = "4x8x8"', {"bounds": (0, None), "volume_shape": (4, 8, 8)}),
        (
            "volume-shape = [4, 8, 8]\nrows = [1, 3]\nflats = 900",
            {"volume_shape": [4, 8, 8], "rows": [1, 3], "flats": 900},
        ),
        ('angles = "0:180"\n[adjust]\ntip = 2', {"angles": "0:180", "adjust": {"tip": 2}}),
    ],
)
@pytest.mark.parametrize(("encoding", "newline"), [("utf-8", "\n"), ("utf-8-sig", "\r\n"), ("utf-16", "\r\n")])
def test_keys_and_values_are_those_of_the_flags(read, text, options, encoding, newline):
    assert read(text.replace("\n", newline), encoding=encoding) == options


@pytest.mark.parametrize(
    ("line", "message"),
    [
        ("remove-ring = true", "Unknown option 'remove-ring'. Did you mean 'remove-rings'"),
        ("centre = 3", "Did you mean 'center'"),
        ('align = "false"', "align takes true or false"),
        ("bin = 1.5", "bin takes a whole number"),
        ("bin = true", "bin takes a whole number"),
        ("smoothing = -1", "smoothing must be a positive number"),
        ('filter = "han"', "Did you mean 'hann'"),
        ("method = tv", "is not TOML: 'method = tv'"),
        ("smoothing = 0,5", "is not TOML"),
        ("views = 10:20:30", "takes a text in quotes"),
        ('flats = "data\\flats"', "single quotes"),
        ('flats = "C:\\Users"', "single quotes"),
        ("[reconstruct]", "no section"),
        ("max_iterations = 4", "given twice"),
    ],
)
def test_a_mistake_is_named_with_its_line(read, line, message):
    with pytest.raises(dtomo.DtomoError, match=f"Line 3 of .*recipe.toml.*{message}"):
        read(f"# bin = 2\nmax-iterations = 3\n{line}\n")


def test_what_is_given_comes_first_and_takes_its_rivals_away(read):
    recipe = 'method = "tv"\nstrength = 0.1\nrounds = 1\nalign = true\nscheduler = "tcp://127.0.0.1:1"'
    assert read(recipe, method="fbp", align=False, workers=2) == {"method": "fbp", "align": False, "workers": 2}
    assert read(recipe, smoothing=2).keys() == {"method", "rounds", "smoothing", "align", "scheduler"}
    assert read(recipe, group=PreviewKeywords) == {"align": True}


def test_files_are_looked_for_beside_the_recipe(read, tmp_path):
    (tmp_path / "angles.txt").touch()
    (tmp_path / "flats.h5").touch()
    found = read('angles = "angles.txt"\nflats = "flats.h5:/a/b"')
    assert found == {"angles": f"{tmp_path}/angles.txt", "flats": f"{tmp_path}/flats.h5:/a/b"}


@pytest.mark.parametrize(
    ("scan", "options"),
    [("day/a.h5", {"bin": 2, "center": 3}), ("b7.h5", {"bin": 4}), ("day/aa.h5", {"bin": 2}), (np.ones(3), {"bin": 2})],
)
def test_a_scan_may_have_options_of_its_own(read, scan, options):
    assert read('bin = 2\n[scans.a]\ncenter = 3\n[scans."b*.h5"]\nbin = 4', scan) == options


@pytest.mark.parametrize("given", [{"method": "tv", "smoothing": 2, "rows": (1, 4)}, {"center": 25.2, "bin": 2}])
def test_a_volumes_recipe_gives_it_again(call, tmp_path, given):
    scan = small_scan(tmp_path / "scan.h5")
    first = dtomo.reconstruct(scan, "first.zarr", **given)
    status, text, _ = call("recipe", "first.zarr")
    Path("recipe.toml").write_text(text)
    recipe = tomllib.loads(text)
    assert status == 0
    assert "center" not in recipe
    assert f"# center = {first.center}" in text
    assert recipe.get("strength") == first.record.get("strength")
    for name in ("first.zarr", "recipe.toml"):
        np.testing.assert_array_equal(dtomo.reconstruct(scan, recipe=name).x, first.x)

    other = dtomo.reconstruct(small_scan(tmp_path / "other.h5", 1, off_the_middle=-2), recipe="first.zarr")
    assert other.center == pytest.approx(21.5, abs=0.2)
    assert other.record.get("strength") == first.record.get("strength")


def test_one_recipe_serves_every_command(call, tmp_path):
    scan = small_scan(tmp_path / "scan.h5")
    Path("recipe.toml").write_text('method = "fbp"\nbin = 2\nremove-rings = true\ndtype = "uint8"')
    assert json.loads(call("info", scan, "--recipe", "recipe.toml", "--json")[1])["shape"] == [60, 2, 24]
    status, out, errors = call("reconstruct", scan, "v.zarr", "--recipe=recipe.toml", "--no-remove-rings", "--json")
    assert json.loads(out)["origin"]["options"] == {"method": "fbp", "bin": 2}
    assert (status, "Not used here, of the recipe: dtype." in errors) == (0, True)
    assert dtomo.export("v.zarr", "v.tif", recipe="recipe.toml")["dtype"] == "uint8"
    opened = dtomo.open_scan(scan, recipe="recipe.toml")
    assert dtomo.reconstruct(opened, recipe="recipe.toml").record["origin"]["options"]["remove_rings"]


def test_what_a_recipe_cannot_hold_is_warned_of(tmp_path):
    scan = small_scan(tmp_path / "scan.h5")
    dtomo.reconstruct(scan, tmp_path / "v.zarr", method="fbp", flats=np.full((4, 48), FLAT))
    with pytest.warns(UserWarning, match="flats from Python"):
        dtomo.open_scan(scan, recipe=tmp_path / "v.zarr")
    with pytest.warns(UserWarning, match="did not record"):
        options = with_recipe({"recipe": FIXTURES / "version-1/volume.zarr"}, ReconstructKeywords)
    assert (options["max_iterations"], options["stop"]) == (5, "none")


def test_a_volume_says_where_it_came_from(call, tmp_path):
    scan = small_scan(tmp_path / "my scan.h5", has_flats=False)
    np.save("flats.npy", np.full((2, 4, 48), FLAT))
    np.save("mask.npy", np.arange(48) > 0)
    made = dtomo.reconstruct("my scan.h5", "v.zarr", flats="flats.npy", mask="mask.npy", max_iterations=2)
    origin = json.loads(call("info", "v.zarr", "--json")[1])["origin"]
    assert (origin["scan"], origin["flats"]) == (str(scan), [f"{tmp_path}/flats.npy"])
    assert abs(datetime.fromisoformat(origin["date"]).timestamp() - datetime.now().timestamp()) < 300
    assert (origin["versions"]["dtomo"], origin["versions"]["numpy"]) == (dtomo.__version__, np.__version__)
    assert origin["command"] in call("info", "v.zarr")[1]

    before = np.asarray(made.x)
    assert call(*shlex.split(origin["command"])[1:], "--overwrite")[0] == 0
    np.testing.assert_allclose(made.x, before, atol=1e-7)
    assert "did not record" in call("info", FIXTURES / "version-1/volume.zarr")[1]


@pytest.mark.parametrize(
    ("text", "kept"),
    [
        ("Read https://ann:p@ss@host/a.h5?sig=1&x=2.", "Read https://host/a.h5."),
        ("s3://KEY:SE/CRET@bucket/a.h5", "s3://bucket/a.h5"),
        ("http://host:80/a@b.h5 /disk/what?x=1", "http://host:80/a@b.h5 /disk/what?x=1"),
    ],
)
def test_credentials_are_taken_out_of_urls_alone(text, kept):
    assert without_credentials(text) == kept


class ServesRanges(SimpleHTTPRequestHandler):
    def do_GET(self):
        content = Path(self.translate_path(self.path)).read_bytes()
        first, last = map(int, self.headers.get("Range", f"=0-{len(content)}").partition("=")[2].split("-"))
        self.send_response(206 if "Range" in self.headers else 200)
        self.send_header("Content-Length", str(len(content[first : last + 1])))
        self.end_headers()
        self.wfile.write(content[first : last + 1])


def test_credentials_are_not_stored(tmp_path):
    small_scan(tmp_path / "served/scan.h5")
    with ThreadingHTTPServer(("127.0.0.1", 0), partial(ServesRanges, directory=tmp_path / "served")) as server:
        threading.Thread(target=server.serve_forever).start()
        try:
            url = f"http://user:hunter2@127.0.0.1:{server.server_port}/scan.h5?token=sesame"
            origin = dtomo.reconstruct(url, tmp_path / "out/v.zarr", method="fbp", flats=url).record["origin"]
        finally:
            server.shutdown()
    assert origin["scan"] == f"http://127.0.0.1:{server.server_port}/scan.h5"
    stored = b"".join(path.read_bytes() for path in (tmp_path / "out").rglob("*") if path.is_file())
    assert b"hunter2" not in stored
    assert b"sesame" not in stored


@pytest.mark.parametrize("words", [("reconstruct", "lost.h5", "v.zarr"), ("export", "a", "b", "--levle", "1")])
def test_a_failure_is_json_too(call, words):
    status, out, errors = call(*words, "--json")
    assert status == 2
    assert json.loads(out)["error"] in errors
