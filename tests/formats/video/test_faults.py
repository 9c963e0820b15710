"""Only bad data is called damage. Faults of the storage and of the code come through as such."""

import errno
from io import BytesIO
from itertools import count

import av
import pytest
from formats.video.clips import FFV1, OPEN_GOP, TONE, clip, ffmpeg, frames
from running import slowly

import bigenhance
from bigenhance._formats import open_source
from bigenhance._formats.base import Selection
from bigenhance._formats.video import library, source
from bigenhance._storage import cache, storage


@pytest.mark.parametrize("lasting", [False, True])
@pytest.mark.parametrize("name", ["a.mkv", *slowly("a.mp4", "a.ts")])
def test_a_failed_read_is_raised_wherever_it_comes(tmp_path, monkeypatch, capfd, name, lasting):
    path = clip(tmp_path / name, FFV1 if name == "a.mkv" else OPEN_GOP, frames=20, size="32x32")
    fault = OSError(errno.EIO, "Input/output error")

    class Failing(BytesIO):
        def read(self, size):
            number = next(reads)
            if number == failing or (lasting and number > failing):
                raise fault
            return super().read(min(size, 4096))

    monkeypatch.setattr(storage, "open_file", lambda _: Failing(path.read_bytes()))
    reads, failing = count(), 10**9
    frames(source.open_source(path, Selection()), [19, 3])
    for failing in range(next(reads)):  # noqa: B007
        reads = count()
        cache.clear()
        with pytest.raises(OSError, match="Input/output") as raised:
            frames(source.open_source(path, Selection()), [19, 3])
        assert raised.value is fault
    assert not capfd.readouterr().err


@pytest.mark.parametrize(
    "fault", [TypeError("ours"), ValueError("ours"), av.error.MemoryError(12, "ours")]
)
def test_a_fault_of_the_code_is_not_damage(tmp_path, monkeypatch, fault):
    def fail(*_, **__):
        raise fault

    video = open_source(clip(tmp_path / "a.mkv", FFV1, frames=2))
    monkeypatch.setattr(library.av, "open", fail)
    with pytest.raises(type(fault), match="ours"):
        frames(video)


def test_tags_that_are_not_utf_8_keep_their_bytes(tmp_path, client):
    tags = "-metadata title=_t_ -metadata:s:a title=_t_ -write_crc32 0"
    path = clip(tmp_path / "a.mkv", TONE, FFV1, tags, frames=2)
    path.write_bytes(path.read_bytes().replace(b"_t_", "été".encode("latin-1")))
    bigenhance.run({"steps": []}, path, tmp_path / "b.mkv", client=client)
    for place in "0:g", "0:s:a":
        found = ffmpeg("-i", tmp_path / "b.mkv", f"-map_metadata:g {place} -f ffmetadata -")
        assert b"title=\xe9t\xe9" in found
