"""Whom the server answers, what it refuses, and the IIIF Image API."""

import io
import json
import select
import shlex
import socket
import sys
from urllib.parse import urlsplit

import numpy as np
import psutil
import pytest
import tifffile
from clusters import until
from numpy.testing import assert_allclose, assert_array_equal
from PIL import Image
from running import command, contents
from viewing import step, viewing

from bigenhance._views.viewer.server import MOST_REQUESTS

JSON = {"Content-Type": "application/json"}


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    folder = tmp_path_factory.mktemp("served")
    Image.new("L", (8, 8), 255).save(folder / "mask.png")
    Image.new("L", (8, 8), 255).save(folder / "secret.png")
    (folder / "p.yaml").write_text("input: {mask: mask.png}\nsteps: [equalize]\n")
    return folder


@pytest.fixture(scope="module")
def viewer(folder, slide):
    before = contents(folder)
    with viewing("p.yaml", "-i", slide, cwd=folder) as served:
        yield served
    assert contents(folder) == before


def test_it_listens_on_loopback_alone_under_a_long_token(viewer):
    parts, sockets = urlsplit(viewer.address), psutil.Process(viewer.process.pid).net_connections()
    assert [own.laddr for own in sockets if own.status == "LISTEN"] == [("127.0.0.1", parts.port)]
    assert viewer.address == f"http://127.0.0.1:{parts.port}{parts.path}"
    assert len(parts.path.strip("/")) >= 32


@pytest.mark.parametrize(
    "path", ["/", "/status", "/wrong/", "/wrong/status", "//status", "/%C3%A9/"]
)
def test_without_the_token_nothing_is_answered(viewer, path):
    status, _, body = viewer.ask(path)
    assert status == 403
    assert urlsplit(viewer.address).path.strip("/").encode() not in body


@pytest.mark.parametrize(
    "headers",
    [
        {"Host": "example.org"},
        {"Host": "127.0.0.1.example.org:80"},
        {"Origin": "http://example.org"},
        {"Origin": "null"},
        {"Origin": "http://127.0.0.1:1"},
        {"Sec-Fetch-Site": "cross-site"},
        {"Sec-Fetch-Site": "same-site"},
    ],
)
def test_other_names_and_origins_are_refused(viewer, headers):
    draft = json.dumps(viewer.draft())
    assert viewer.ask("status", headers=headers)[0] == 403
    assert viewer.ask("file", "PUT", draft, JSON | headers)[0] == 403


def test_a_tunnel_may_end_at_another_port(viewer):
    headers = {"Host": "localhost:9", "Origin": "http://localhost:9"}
    status, answer, body = viewer.ask("iiif/after/info.json", headers=headers)
    assert status == 200
    assert json.loads(body)["id"].startswith("http://localhost:9/")
    assert "Access-Control-Allow-Origin" not in answer
    assert "default-src 'self'" in answer["Content-Security-Policy"]


@pytest.mark.parametrize("path", ["../server.py", "..%2Fserver.py", "types.d.ts", "p.yaml", "a/b"])
def test_only_the_pages_own_files_are_served(viewer, path):
    assert viewer.ask(path)[0] == 404


def test_a_change_cannot_name_another_file(viewer, folder):
    draft, secret = viewer.draft(), str(folder / "secret.png")
    shot = {"frames": [0, 0]}
    for change in (
        {"steps": [step("lut", file=secret)]},
        {"steps": [step("flatten", field=secret)]},
        {"steps": [step("unfade", reference={"file": "secret.png"})]},
        {"input": {"mask": secret}},
        {"shots": [shot | {"steps": [{"flatten": {"field": secret}}]}]},
        {"steps": [step("flatten")], "shots": [shot | {"set": {"flatten": {"field": secret}}}]},
        {"temporal": {"cuts": "secret.edl"}},
    ):
        for route in ("pipeline", "file"):
            assert "not named when the viewer started" in viewer.put(route, draft | change, 400)
    for key in ("path", "variable", "sequence"):
        assert "cannot be changed" in viewer.put("pipeline", draft | {"input": {key: secret}}, 400)
    assert "output" in viewer.put("file", draft | {"output": {"path": secret}}, 400)
    assert viewer.draft() == draft


def test_bad_changes_get_the_loaders_words(viewer):
    draft = viewer.draft()
    said = viewer.put("pipeline", draft | {"steps": [step("ace", alpah=2)]}, 400)
    assert "Did you mean 'alpha'?" in said
    assert "at most 64" in viewer.put("pipeline", draft | {"steps": [step("ace")] * 65}, 400)
    assert "no frame 1" in viewer.put("place", [0, 1], 400)
    assert "no image -1" in viewer.put("place", [-1, 0], 400)
    assert viewer.ask("pipeline", "PUT", "[" * 10**5, JSON)[0] == 400
    assert viewer.ask("file", "PUT", json.dumps(draft), {"Content-Type": "text/plain"})[0] == 415
    assert viewer.ask("file", "POST", json.dumps(draft), JSON)[0] == 405


def test_a_long_body_is_refused_unread(viewer):
    assert viewer.ask("pipeline", "PUT", None, JSON | {"Content-Length": str(10**9)})[0] == 400


def test_requests_under_way_are_bounded(slide, tmp_path):
    absent = "cluster.kind=scheduler", "cluster.address=tcp://127.0.0.1:{}"
    with socket.create_server(("127.0.0.1", 0)) as silent:  # so that the solve never starts
        changes = [
            word for text in absent for word in ("--set", text.format(silent.getsockname()[1]))
        ]
        with viewing("ace", "-i", slide, *changes, cwd=tmp_path) as viewer:
            parts = urlsplit(viewer.address)
            path = f"{parts.path}iiif/after/full/max/0/default.png"
            asked = f"GET {path} HTTP/1.1\r\nHost: localhost\r\n\r\n"
            server = "127.0.0.1", parts.port
            waiting = [socket.create_connection(server) for _ in range(MOST_REQUESTS + 1)]
            for own in waiting:
                own.sendall(asked.encode())
            [refused], _, _ = select.select(waiting, [], [], 90)
            assert refused.recv(64).startswith(b"HTTP/1.1 503")
            assert viewer.ask("status")[0] == 503
            for own in waiting:
                own.close()
            until(lambda: viewer.ask("status")[0] == 200)


def test_the_information_lists_tiles_and_sizes_that_are_served(viewer):
    facts = viewer.get("iiif/before/info.json")
    assert (facts["type"], facts["width"], facts["height"]) == ("ImageService3", 1100, 700)
    assert facts["id"] == f"{viewer.address}iiif/before"
    assert facts["tiles"] == [{"width": 512, "height": 512, "scaleFactors": [1, 2, 4]}]
    for size in facts["sizes"]:
        shown = viewer.picture("before", size=f"{size['width']},{size['height']}")
        assert shown.shape == (size["height"], size["width"], 3)
    assert viewer.ask("iiif/before")[1]["Location"] == f"{facts['id']}/info.json"


@pytest.mark.parametrize(
    ("region", "size", "box", "shape"),
    [
        ("full", "max", (0, 0, 1100, 700), (1100, 700)),
        ("square", "175,", (200, 0, 900, 700), (175, 175)),
        ("1024,512,512,512", "38,94", (1024, 512, 1100, 700), (38, 94)),
        ("pct:50,50,50,50", ",70", (550, 350, 1100, 700), (110, 70)),
        ("full", "!275,275", (0, 0, 1100, 700), (275, 175)),
        ("full", "pct:10", (0, 0, 1100, 700), (110, 70)),
        ("7,9,1,1", "max", (7, 9, 8, 10), (1, 1)),
    ],
)
def test_regions_and_sizes_are_means_of_the_input(viewer, slide, region, size, box, shape):
    planes = (
        Image.fromarray(own) for own in np.float32(tifffile.imread(slide) / 257).transpose(2, 0, 1)
    )
    wanted = np.dstack([own.resize(shape, Image.Resampling.BOX, box) for own in planes])
    assert_allclose(viewer.picture("before", region, size), wanted, atol=0.51)


def test_jpeg_grey_and_quarter_turns(viewer):
    def picture(request):
        _, headers, body = viewer.ask(f"iiif/after/0,0,64,32/max/{request}")
        found = Image.open(io.BytesIO(body))
        assert headers["Content-Type"] == Image.MIME[found.format]
        return found

    plain = picture("0/default.png")
    assert_array_equal(picture("90/color.png"), np.rot90(plain, -1))
    assert_array_equal(picture("0/gray.png"), plain.convert("L"))
    assert np.abs(np.int16(picture("0/default.jpg")) - plain).mean() < 3


@pytest.mark.parametrize(
    "asked",
    [
        "full/99999,/0/default.png",
        "full/^2000,/0/default.png",
        "full/0,/0/default.png",
        "full/pct:101/0/default.png",
        "1100,0,5,5/max/0/default.png",
        "0,0,0,5/max/0/default.png",
        "-1,0,5,5/max/0/default.png",
        f"0,0,{'9' * 5000},5/max/0/default.png",
        "full/max/45/default.png",
        "full/max/0/default.tif",
    ],
    ids=lambda asked: asked[:30],
)
def test_sizes_are_bounded(viewer, asked):
    assert viewer.ask(f"iiif/after/{asked}")[0] == 400


def test_a_browser_is_given_an_address_that_works_once(slide, tmp_path, monkeypatch):
    script = f"import sys, os; os.symlink(sys.argv[1], {str(tmp_path / 'given')!r})"
    monkeypatch.setenv("BROWSER", shlex.join([sys.executable, "-c", script, "%s"]))
    with viewing("copy", "-i", slide, cwd=tmp_path, flags=()) as viewer:
        until((tmp_path / "given").is_symlink)
        ticket = "/" + (tmp_path / "given").readlink().name
        assert ticket not in viewer.address
        assert viewer.ask(ticket)[1]["Location"] == urlsplit(viewer.address).path
        assert viewer.ask(ticket)[0] == viewer.ask(f"{ticket}/status")[0] == 403


def test_what_cannot_start_is_refused_in_the_terminal(viewer, slide, tmp_path):
    def refusal(*arguments):
        return command("view", *arguments, "--no-browser", status=2, cwd=tmp_path).stderr

    assert "cannot be used" in refusal("ace", "-i", slide, "--port", urlsplit(viewer.address).port)
    assert "there is no input" in refusal("ace")
    assert "no such file" in refusal("ace", "-i", "absent.tif")
    assert "no bigenhance record" in refusal(slide)
