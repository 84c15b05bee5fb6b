import pytest

from evencell_host.errors import UserError
from evencell_host.files.output import replacing


def test_an_interrupted_write_leaves_the_old_file_and_nothing_else(tmp_path):
    def write_half():
        with replacing(tmp_path / "out.csv") as scratch:
            scratch.write_text("half")
            raise KeyboardInterrupt

    (tmp_path / "out.csv").write_text("old")
    with pytest.raises(KeyboardInterrupt):
        write_half()
    assert [path.read_text() for path in tmp_path.iterdir()] == ["old"]


@pytest.mark.parametrize("link", ["symlink_to", "hardlink_to"])
def test_an_input_is_not_overwritten_under_another_name(tmp_path, link):
    trace, alias = tmp_path / "trace.csv", tmp_path / "alias.csv"
    trace.write_text("measured")
    getattr(alias, link)(trace)
    with pytest.raises(UserError, match="would overwrite"), replacing(alias, keep=[trace]):
        pass


def test_a_missing_folder_is_named_before_any_work_is_done(tmp_path):
    with pytest.raises(UserError, match=r"out\.csv: cannot be written"), replacing(tmp_path / "gone" / "out.csv"):
        pass
