import os
import subprocess
import sys
from pathlib import Path

import pytest
from formats.pictures import noise, pixels
from PIL import Image

from bigenhance._errors import InputError
from bigenhance._formats import open_source
from bigenhance._formats.base import Selection
from bigenhance._formats.record import read_record, sidecar

formats = pytest.mark.parametrize("format", ["PNG", "TIFF", "JPEG"])


@formats
def test_content_decides_and_not_the_suffix(tmp_path, format):
    Image.fromarray(noise((5, 7))).save(tmp_path / "é [1].zarr", format)
    assert open_source(tmp_path / "é [1].zarr").format == format


@pytest.mark.parametrize(
    ("content", "cause"),
    [(None, "no such file"), (b"", "empty"), (b"hello", "no known format"), (b"SDPX", "DPX")],
)
def test_unusable_files(tmp_path, content, cause):
    path = tmp_path / "scan.tif"
    if content is not None:
        path.write_bytes(content)
    with pytest.raises(InputError, match=rf"scan\.tif: .*{cause}"):
        open_source(path)
    assert path.exists() == (content is not None)


@pytest.mark.skipif(not hasattr(os, "mkfifo"), reason="needs named pipes")
def test_a_pipe_is_refused_without_waiting(tmp_path):
    os.mkfifo(tmp_path / "pipe")
    with pytest.raises(InputError, match="pipe"):
        open_source(tmp_path / "pipe")


@formats
def test_keys_that_contradict_a_file(tmp_path, format):
    path = tmp_path / "scan"
    Image.fromarray(noise((5, 7, 3))).save(path, format)
    open_source(path, Selection(dims=("y", "x", "band")))
    with pytest.raises(InputError, match=r"input\.dims"):
        open_source(path, Selection(dims=("t", "y", "x")))
    with pytest.raises(InputError, match=r"input\.variable"):
        open_source(path, Selection("red"))


@formats
def test_readers_work_from_any_folder_and_pass_on_faults_of_the_machine(
    tmp_path, monkeypatch, format
):
    Image.fromarray(noise((5, 7))).save(tmp_path / "scan", format)
    monkeypatch.chdir(tmp_path)
    source = open_source(Path("scan"))
    monkeypatch.undo()
    pixels(source)
    (tmp_path / "scan").unlink()
    with pytest.raises(FileNotFoundError):
        pixels(source)


@pytest.mark.parametrize(
    "junk", [b"", b"[1]", b"\xff\xfe{", b"[" * 100_000, b"7"], ids=lambda junk: str(junk[:3])
)
def test_junk_is_no_record(tmp_path, junk):
    assert read_record(tmp_path) is read_record(tmp_path / "a.png") is None
    (tmp_path / "zarr.json").write_bytes(junk)
    (tmp_path / "a.png.provenance.json").write_bytes(junk)
    assert read_record(tmp_path) is read_record(tmp_path / "a.png") is None


def test_sidecar_name():
    assert sidecar(Path("out/a.png")) == Path("out/a.png.provenance.json")


def test_libraries_load_only_when_used():
    script = """
import sys, bigenhance._formats as formats
assert not {"zarr", "tifffile", "PIL", "imagecodecs"} & set(sys.modules)
for format in formats.FORMATS:
    for module in filter(None, (format.source, format.sink)):
        __import__("bigenhance._formats." + module)
assert not {"xarray", "pandas", "dask"} & set(sys.modules)
"""
    subprocess.run([sys.executable, "-c", script], check=True)
