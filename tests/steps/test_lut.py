import hashlib
import json
import shutil
import subprocess

import numpy as np
import pytest
import tifffile
from numpy.testing import assert_allclose, assert_array_equal
from pictures import textured
from running import command

import bigenhance

CDL = """<ColorCorrectionCollection xmlns="urn:ASC:CDL:v1.01">
<ColorCorrection id="a"><SatNode><Saturation>0</Saturation></SatNode></ColorCorrection>
<ColorCorrection id="b"><SOPNode><Slope>1.2 1 0.9</Slope><Offset>0 0.05 0</Offset>
<Power>1 1 1.4</Power></SOPNode></ColorCorrection></ColorCorrectionCollection>"""


def write_cube(path, size=5, seed=0):
    rows = np.random.default_rng(seed).random((size**3, 3))
    path.write_text(f"LUT_3D_SIZE {size}\n" + "".join(f"{r:f} {g:f} {b:f}\n" for r, g, b in rows))
    return path


@pytest.mark.skipif(not shutil.which("ffmpeg"), reason="needs the ffmpeg program")
@pytest.mark.parametrize(("ours", "theirs"), [("tetrahedral",) * 2, ("linear", "trilinear")])
def test_a_cube_gives_what_ffmpeg_gives(tmp_path, ours, theirs):
    image, raw = textured((40, 50, 3), np.uint16), ["-f", "rawvideo", "-pix_fmt", "rgb48le"]
    cube = write_cube(tmp_path / "a.cube")
    line = ["ffmpeg", *raw, "-s", "50x40", "-i", "-", "-vf", f"lut3d=a.cube:interp={theirs}"]
    done = subprocess.run(
        [*line, *raw, "-"], input=image.tobytes(), capture_output=True, cwd=tmp_path
    )
    result = bigenhance.lut(image, file=cube, interpolation=ours, tile=32)
    assert_allclose(result, np.frombuffer(done.stdout, np.uint16).reshape(image.shape), atol=1)


@pytest.mark.parametrize("encoding", ["utf-16", "utf-8-sig"])
def test_a_cube_may_be_saved_as_windows_and_resolve_do(tmp_path, encoding):
    image, cube = textured((9, 9, 3), np.float32), write_cube(tmp_path / "a.cube")
    text = cube.read_text().replace("5\n", '5\nTITLE "a"\nLUT_3D_INPUT_RANGE 0 1\n# é\n', 1)
    (tmp_path / "b.cube").write_text(text, encoding, newline="\r\n")
    assert_array_equal(*(bigenhance.lut(image, file=tmp_path / n) for n in ("a.cube", "b.cube")))


@pytest.mark.parametrize("sides", [["IN"], ["OUT"], ["IN", "OUT"]])
def test_a_cube_may_take_or_give_video_levels(tmp_path, sides):
    flags = "".join(f"LUT_{side}_VIDEO_RANGE\n" for side in sides)
    (cube := tmp_path / "a.cube").write_text(f"LUT_1D_SIZE 2\n{flags}.2 .2 .2\n.7 .7 .7\n")
    image = textured((9, 9, 3), np.float32)
    expected = 0.2 + 0.5 * ((64 + 876 * image) / 1023 if "IN" in sides else image)
    expected = (1023 * expected - 64) / 876 if "OUT" in sides else expected
    assert_allclose(bigenhance.lut(image, file=cube), expected, atol=1e-6)


def test_a_cdl_clamps_before_its_power_and_saturation(tmp_path):
    (path := tmp_path / "a.cc").write_text(
        "<ColorCorrection><SOPNode><Slope>1.9 1.1 1</Slope><Offset>0 -0.4 0</Offset>"
        "<Power>1 1.2 0.8</Power></SOPNode><SatNode><Saturation>0.6</Saturation></SatNode>"
        "</ColorCorrection>"
    )
    image = np.random.default_rng(0).random((20, 30, 3), np.float32)
    graded = (image * [1.9, 1.1, 1] + [0, -0.4, 0]).clip(0, 1) ** [1, 1.2, 0.8]
    luma = (graded @ [0.2126, 0.7152, 0.0722])[..., np.newaxis]
    assert_allclose(bigenhance.lut(image, file=path), luma + 0.6 * (graded - luma), atol=1e-5)
    bright = np.float32([[[0.9, 0.9, 0.2]]])
    linear = (bright * [1.9, 1.1, 1] + [0, -0.4, 0]) ** [1, 1.2, 0.8]
    luma = linear @ [0.2126, 0.7152, 0.0722]
    unclamped = bigenhance.lut(bright, file=path, clamp=False)
    assert_allclose(unclamped[..., 1:], (luma + 0.6 * (linear - luma))[..., 1:], atol=1e-4)


@pytest.mark.parametrize(("id", "fault"), [(None, "2 corrections"), ("1", "no correction '1'")])
def test_a_correction_is_never_guessed(tmp_path, id, fault):
    (path := tmp_path / "a.ccc").write_text(CDL)
    image = textured((9, 9, 3))
    with pytest.raises(bigenhance.InputError, match=rf"{fault}\. Set lut\.id to one of 'a', 'b'"):
        bigenhance.lut(image, file=path, id=id)
    (bare := tmp_path / "b.ccc").write_text(CDL.replace(' id="a"', "").replace(' id="b"', ""))
    assert_array_equal(
        bigenhance.lut(image, file=bare, id="1"), bigenhance.lut(image, file=path, id="b")
    )


def test_a_path_means_the_same_beside_a_digest(tmp_path, monkeypatch):
    monkeypatch.setenv("HOME", str(tmp_path))
    image, cube = textured((9, 9, 3)), write_cube(tmp_path / "a.cube")
    digest = hashlib.sha256(cube.read_bytes()).hexdigest()
    result = bigenhance.lut(image, file="~/a.cube", sha256=digest)
    assert_array_equal(result, bigenhance.lut(image, file=cube))


def test_a_cdl_follows_its_equation_and_keeps_missing_pixels(tmp_path):
    (path := tmp_path / "$HOME.ccc").write_text(CDL)
    image = textured((20, 30, 3), np.float32) * 0.8
    expected = (image * [1.2, 1, 0.9] + [0, 0.05, 0]) ** [1, 1, 1.4]
    image[3, 4, 0] = np.nan
    expected[3, 4] = image[3, 4]
    assert_allclose(bigenhance.lut(image, file=path, id="b"), expected, atol=1e-5)
    assert_allclose(bigenhance.lut(image[..., 1], file=path, id="a"), image[..., 1], atol=1e-6)


@pytest.mark.parametrize(
    ("change", "message"),
    [
        (lambda text: text.replace("SIZE 5", "SIZE 6"), "Found 125, expected 216"),
        (lambda text: text.replace(".", ","), r"a\.cube:2: a value is not a number"),
        (lambda text: "", "cannot be used"),
    ],
)
def test_a_bad_cube_is_refused_before_any_work(scan, tmp_path, change, message):
    cube = write_cube(tmp_path / "a.cube")
    cube.write_text(change(cube.read_text()))
    with pytest.raises(bigenhance.InputError, match=message):
        bigenhance.run({"steps": [{"lut": {"file": cube}}]}, scan[0], tmp_path / "out.tif")
    assert sorted(path.name for path in tmp_path.iterdir()) == ["a.cube", "scan.tif"]


def test_the_files_content_is_what_counts(scan, tmp_path):
    for folder in ("one", "two"):
        (tmp_path / folder).mkdir()
        write_cube(tmp_path / folder / "a.cube")
        (tmp_path / folder / "p.yaml").write_text("steps: [lut: {file: a.cube}]")
    out = tmp_path / "out.tif"
    command("run", tmp_path / "one/p.yaml", "-i", scan[0], "-o", out)
    assert_array_equal(tifffile.imread(out), bigenhance.lut(scan[1], file=tmp_path / "one/a.cube"))
    assert "up to date" in command("run", tmp_path / "two/p.yaml", "-i", scan[0], "-o", out).stderr

    write_cube(tmp_path / "one/a.cube", seed=1)
    said = command("run", tmp_path / "one/p.yaml", "-i", scan[0], "-o", out, status=2).stderr
    assert "the file of lut, a.cube, has changed" in said
    assert "a.cube has changed" in command("replay", out, "-o", tmp_path / "b.tif", status=2).stderr
    shutil.rmtree(tmp_path / "one")
    command("verify", out)
    assert json.loads(command("info", out, "--json").stdout)["pipeline"]["steps"][0]["lut"][
        "sha256"
    ]
