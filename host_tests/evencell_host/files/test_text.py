import codecs

import pytest

from evencell_host.errors import UserError
from evencell_host.files.text import MAX_LINE_CHARS, MAX_TEXT_BYTES, read_text, read_toml

SETTINGS = '# at 25 °C\ncells = 8\nchemistry = "lfp"\n'


@pytest.fixture
def saved(tmp_path):
    def save(data):
        path = tmp_path / "pack.toml"
        path.write_bytes(data.encode() if isinstance(data, str) else data)
        return path

    return save


@pytest.mark.parametrize("newline", ["\n", "\r\n", "\r"])
@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "utf-32", "cp1252"])
def test_every_common_encoding_and_line_ending_gives_the_same_text(saved, encoding, newline):
    assert read_text(saved(SETTINGS.replace("\n", newline).encode(encoding))) == SETTINGS


@pytest.mark.parametrize(("comment", "encoding"), [("Ячейки", "cp1251"), ("電池の表", "cp932"), ("ü", "cp850")])
def test_a_comment_in_any_code_page_leaves_the_values_alone(saved, comment, encoding):
    assert read_toml(saved(f"# {comment}\ncells = 8\n".encode(encoding))) == {"cells": 8}


@pytest.mark.parametrize(
    ("data", "message"),
    [
        ("cells = 8\nchemistry = lfp\n", "line 2: text needs quotes"),
        ("chemistry = \u201clfp\u201d\n", "line 1: use plain quotes"),
        ("\n\nhours = 1,5\n", "line 3: write numbers with a decimal point"),
        ("cells = 8\ncells = 9\n", "line 2: this name is given twice"),
        ("cells = [8,\n", "line 1: invalid value"),
        ("cells = " + "[" * 5000, "nested too deeply"),
        (b"PK\x03\x04\x14\x00", "a workbook"),
        (b"cells = 8\n\x00\x00\x01", "line 2: this is binary data"),
        (codecs.BOM_UTF16_LE + b"c\x00e", "damaged or cut short"),
        ("#" * (MAX_LINE_CHARS + 1), "line 1: the line is longer"),
        ("#\n" * MAX_TEXT_BYTES, "larger than the limit of 1 MB"),
    ],
    ids=lambda value: repr(value[:24]),
)
def test_a_bad_file_is_refused_with_its_name_line_and_cause(saved, data, message):
    with pytest.raises(UserError, match=rf"pack\.toml.*{message}"):
        read_toml(saved(data))


def test_a_missing_file_and_a_folder_are_named(tmp_path):
    with pytest.raises(UserError, match=r"gone\.toml: no such file"):
        read_text(tmp_path / "gone.toml")
    with pytest.raises(UserError, match="a folder"):
        read_text(tmp_path)
