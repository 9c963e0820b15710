import imagecodecs
import pytest
from formats.pictures import interleaved, noise
from numpy.testing import assert_array_equal

from bigenhance._formats import open_source
from bigenhance._jobs.members import find_members

TABLE = "input,output\r\nfa\xe7ade/\xe9glise.png,o/a.tif\r\n"


@pytest.mark.parametrize(
    ("name", "content", "guess"),
    [
        ("a.csv", TABLE.encode(), None),
        ("a.csv", TABLE.replace(",", ";").encode("cp1252"), "Windows-1252"),
        ("a.csv", TABLE.replace("\n", "").encode("mac_roman"), "Mac Roman"),
        ("a.csv", TABLE.replace("\xe9", "e\u0301").replace("\xe7", "c\u0327").encode(), "accents"),
        ("a.csv", f"```csv\n{TABLE}```\n".encode(), None),
        ("a.tsv", TABLE.replace(",", "\t").encode(), None),
        ("a.txt", TABLE.replace(",", "\t").encode("utf-16"), None),
        ("a.csv", f"Source,Museum catalogue\nExported,2026\n\n{TABLE}".encode(), "line 4"),
        ("a.csv", f"Source,Museum\n{TABLE.replace('input', 'File')}".encode(), "line 2"),
        ("a.csv", TABLE.replace("output", "Output file").encode(), "'Output file'"),
        ("a.csv", TABLE.replace("input", "Input path").encode(), "'Input path'"),
        ("a.csv", TABLE.replace("put\r", "put,id\r").replace("a.tif", "{id}.tif,a").encode(), None),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_a_list_is_read_as_meant_with_a_notice_for_each_guess(tmp_path, name, content, guess):
    (picture := tmp_path / "fa\xe7ade/\xe9glise.png").parent.mkdir()
    picture.touch()
    (tmp_path / name).write_bytes(content)
    found = find_members(str(tmp_path / name), None)
    ((source, target),) = found.pairs
    assert source.samefile(picture)
    assert target == tmp_path / "o/a.tif"
    if guess != "accents" or str(source) == str(picture):  # macOS finds either spelling itself
        assert [guess in notice for notice in found.notices] == [True] * bool(guess)


@pytest.mark.parametrize(("name", "code_page"), [("Москва.png", "cp1251"), ("写真.png", "cp932")])
def test_the_code_page_is_the_one_that_finds_the_files(tmp_path, name, code_page):
    (tmp_path / name).touch()
    (tmp_path / "a.csv").write_bytes(f"input\n{name}\n".encode(code_page))
    assert find_members(str(tmp_path / "a.csv"), "{stem}.tif").pairs[0][0] == tmp_path / name


def test_a_template_in_a_cell(tmp_path):
    (tmp_path / "a.csv").write_text("input,output\nb.png,o/{stem}.tif\nc.png,o/{odd}.tif\n")
    targets = [target.name for _, target in find_members(str(tmp_path / "a.csv"), None).pairs]
    assert targets == ["b.tif", "{odd}.tif"]


def test_a_folder_of_slides_and_their_like_is_a_batch(tmp_path):
    images = ["a.svs", "b.JPH", "c.webp", "d.dng", "e.jpg", "f.zarr.zip"]
    for name in (*images, "e.nef", "e.jgw", "a.svs.aux.xml", "notes.zip"):
        (tmp_path / name).touch()
    found = find_members(str(tmp_path), "out/{stem}.tif")
    assert [source.name for source, _ in found.pairs] == images
    assert "left out: notes.zip, e.nef (2 in all)" in found.notices[0]
    (tmp_path / "b.JPH").write_bytes(imagecodecs.htj2k_encode(noise((70, 90, 3)), reversible=True))
    assert_array_equal(interleaved(open_source(tmp_path / "b.JPH")), noise((70, 90, 3)))
