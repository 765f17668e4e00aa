import pytest

from dtomo.errors import DtomoError
from dtomo.store import header, interchange, outputs


def test_a_folder_of_somebody_else_is_never_taken(tmp_path):
    (tmp_path / "thesis.tex").touch()
    with pytest.raises(DtomoError, match="even with --overwrite"):
        outputs.check(str(tmp_path), overwrite=True)
    with pytest.raises(DtomoError, match="scratch space"):
        outputs.check_scratch(str(tmp_path))
    with pytest.raises(DtomoError, match="not an export of this kind"):
        interchange.replaceable(str(tmp_path), "tiffs", overwrite=True)


@pytest.mark.parametrize(("complete", "remedy"), [(True, "Replace it with --overwrite"), (False, "with --resume")])
def test_our_own_store_is_replaced_only_when_asked(tmp_path, complete, remedy):
    header.write(str(tmp_path), "volume", complete=complete)
    assert outputs.check(str(tmp_path), overwrite=True)["format"] == "volume"
    with pytest.raises(DtomoError, match=remedy):
        outputs.check(str(tmp_path), overwrite=False)


def test_clearing_a_store_spares_what_a_user_put_there(tmp_path):
    for name in ("0/zarr.json", "mean/notes.txt", "labels/zarr.json"):
        (tmp_path / name).parent.mkdir()
        (tmp_path / name).touch()
    outputs.clear(str(tmp_path))
    assert sorted(path.name for path in tmp_path.iterdir()) == ["labels", "mean"]


def test_a_picture_replaces_only_one_of_ours(tmp_path):
    (tmp_path / "tooth.png").write_bytes(b"a photograph")
    (tmp_path / "tooth-1.png").write_bytes(b"PNG tEXt" + outputs.PICTURE_MARK)
    assert outputs.picture_beside(f"{tmp_path}/tooth.ome.zarr") == f"{tmp_path}/tooth-1.png"
