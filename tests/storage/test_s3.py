import errno
import os
import pickle

import numpy as np
import pytest
import tifffile
import xarray as xr
import zarr
from formats.pictures import RECORD, header_of, interleaved, noise, pixels, write
from numpy.testing import assert_array_equal
from object_store import SECRET, bucket, copy_files, object_store  # noqa: F401
from PIL import Image

import bigenhance
from bigenhance._errors import InputError
from bigenhance._formats import open_source, plan_sink, stored_parts
from bigenhance._formats.base import Coordinate, Details, Options
from bigenhance._formats.record import read_record
from bigenhance._formats.scratch import Scratch
from bigenhance._numerics.windows import Window
from bigenhance._storage import cache, faults, s3, storage

IMAGE = noise((70, 90, 3))
DATASET = xr.Dataset({"v": (("y", "x", "c"), IMAGE.astype("int16"))})
WRITERS = {
    "png": lambda path: Image.fromarray(IMAGE).save(path, "PNG"),
    "jpeg": lambda path: Image.fromarray(IMAGE).save(path, "JPEG", dpi=(300, 300)),
    "strips": lambda path: tifffile.imwrite(path, IMAGE, rowsperstrip=3),
    "tiles": lambda path: tifffile.imwrite(path, IMAGE, tile=(16, 16), compression="zlib"),
    "jpeg 2000": lambda path: Image.fromarray(IMAGE).save(path, "JPEG2000", tile_size=(32, 32)),
    "netcdf 3": lambda path: DATASET.to_netcdf(path, format="NETCDF3_64BIT"),
    "netcdf 4": lambda path: DATASET.to_netcdf(path, encoding={"v": {"zlib": True}}),
    "v2": lambda path: zarr.create_array(path, data=IMAGE, chunks=(40, 50, 3), zarr_format=2),
    "fortran": lambda path: zarr.create_array(
        path, data=IMAGE, zarr_format=2, order="F", compressors={"id": "blosc"}
    ),
    "index first": lambda path: zarr.create_array(
        path,
        data=IMAGE,
        chunks=(40, 50, 3),
        shards={"shape": (80, 50, 3), "index_location": "start"},
    ),
}


@pytest.fixture
def root(request):
    return storage.locate(f"{request.getfixturevalue('bucket')}/é [1] #a")


@pytest.fixture
def fetched(monkeypatch):
    """The size of each reply to a GET."""
    sizes, get = [], s3.get

    def counted(*arguments):
        reply = get(*arguments)
        sizes.append(len(reply[0]))
        return reply

    monkeypatch.setattr(s3, "get", counted)
    return sizes


def upload(path, place):
    copy_files((path / name, place / name) for name in storage.listing(path))


def sent(value):
    data = pickle.dumps(value)
    assert SECRET.encode() not in data
    return pickle.loads(data)


@pytest.mark.parametrize("kind", WRITERS)
def test_objects_read_as_files_do(tmp_path, root, kind):
    WRITERS[kind](tmp_path / "in")
    upload(tmp_path / "in", root)
    local, remote = open_source(tmp_path / "in"), open_source(root)
    assert_array_equal(pixels(remote), pixels(local))
    assert (remote.header, remote.details) == (local.header, local.details)
    assert remote.parts == local.parts
    assert sent(remote).absent_chunks() == local.absent_chunks()


@pytest.mark.parametrize("suffix", [".tif", ".jpg"])
def test_pyramids_and_jpegs_have_the_same_bytes_as_on_disk(tmp_path, root, suffix):
    frames, name, options = noise((1, 3, 300, 600)), f"out{suffix}", Options(pyramid=True)
    write(tmp_path / name, frames, tile=512, options=options)
    scratch = root.with_name("scratch")
    sink = sent(plan_sink(root / name, header_of(frames), Details(), 512, scratch, None, options))
    for window in Window.whole((300, 600)).split((512, 512)):
        sink.writer.write(0, window, frames[0][:, *window.slices])
    for job in (job for step in sink.rounds for job in step.tasks()):
        job()
    assert storage.read_bytes(root / name) == (tmp_path / name).read_bytes()


@pytest.mark.parametrize("suffix", [".zarr", ".tif", ".png"])
def test_outputs_have_the_same_bytes_as_on_disk(tmp_path, root, suffix):
    frames, name = noise((1, 3, 20, 600), "uint16"), f"out [2]{suffix}"
    details = Details(coords={"x": Coordinate(("x",), np.arange(600), {})})
    write(tmp_path / name, frames, details=details, tile=400)
    sink = plan_sink(root / name, header_of(frames), details, 400, root.with_name("scratch"))
    assert read_record(root / name) is None
    sink.create()
    for window in Window.whole((20, 600)).split((400, 400)):
        sink.writer.write(0, window, frames[0][:, *window.slices])
    for job in (job for step in sent(sink).rounds for job in step.tasks()):
        job()
        sent(job)
    sink.seal(RECORD)

    files = [file for file in storage.listing(tmp_path) if ".scratch" not in file]
    assert sorted(storage.listing(root)) == sorted(files)
    for file in files:
        assert storage.read_bytes(root / file) == (tmp_path / file).read_bytes(), file
    assert read_record(root / name) == RECORD
    source = open_source(root / name)
    assert source.parts == open_source(tmp_path / name).parts
    assert_array_equal(source.reader.read(0, Window.whole((20, 600))), frames[0])
    for _, check in sent(stored_parts(root / name)):
        check()


@pytest.mark.parametrize(
    "options", [{"rowsperstrip": 1}, {"tile": (64, 64), "compression": "zlib"}]
)
def test_a_tiff_window_takes_few_requests(tmp_path, root, fetched, options):
    image = noise((1000, 1000, 3))
    tifffile.imwrite(tmp_path / "in", image, **options)
    upload(tmp_path / "in", root)
    reader, window = open_source(root).reader, Window(300, 100, 500, 400)
    reader.read(0, Window(0, 0, 1, 1))
    fetched.clear()
    assert_array_equal(reader.read(0, window), image[window.slices].transpose(2, 0, 1))
    assert len(fetched) <= 3
    assert sum(fetched) < image.size / 3


def test_scratch_fetches_only_the_rows_it_needs(root, fetched):
    samples, scratch = noise((2, 300, 500), "float32"), Scratch(root, (300, 400))
    scratch.write(0, Window.whole((300, 500)), samples)
    assert_array_equal(scratch.read(0, Window(290, 5, 300, 9)), samples[:, 290:, 5:9])
    assert sum(fetched) == 128 + 2 * 10 * 400 * 4
    assert_array_equal(scratch.read(0, Window(7, 390, 200, 500)), samples[:, 7:200, 390:])


def test_a_large_file_goes_up_in_parts_and_comes_back_in_runs(root, monkeypatch):
    monkeypatch.setattr(s3, "PART", 5 * 2**20)
    data = os.urandom(11 * 2**20)
    with storage.replacing(root) as unfinished:
        unfinished.write_bytes(data)
    with storage.open_file(root) as file:
        assert file.read() == data


def test_a_missing_bucket_is_named_and_never_made(root):
    place = storage.locate("s3://no-such-bucket/out.zarr")
    storage.make_folder(place)
    for attempt in (lambda: storage.write_bytes(place, b""), lambda: read_record(place)):
        with pytest.raises(OSError, match="bucket does not exist"):
            attempt()
    with pytest.raises(bigenhance.BigenhanceError, match="bucket does not exist"):
        bigenhance.run("copy", str(place), str(root / "out.zarr"))
    with pytest.raises(InputError, match="no such file"):
        open_source(root)


def test_missing_credentials(root, monkeypatch):
    storage.write_bytes(root, b"private")
    monkeypatch.delenv("AWS_ACCESS_KEY_ID")
    monkeypatch.delenv("AWS_SECRET_ACCESS_KEY")
    with pytest.raises(
        bigenhance.BigenhanceError, match=r"no usable credentials.*AWS_ACCESS_KEY_ID"
    ):
        bigenhance.run("copy", str(root), "out.zarr")
    with pytest.raises(PermissionError):
        storage.read_bytes(root)


def test_a_failed_request_is_not_taken_for_damage(tmp_path, root, monkeypatch):
    for _ in range(2):
        tifffile.imwrite(tmp_path / "in", noise((300, 300)), append=True)
    upload(tmp_path / "in", root)
    source, get = open_source(root), s3.get

    def failing(place, span):
        if not span.startswith("0-"):
            raise OSError(errno.EIO, "fault")
        return get(place, span)

    monkeypatch.setattr(s3, "get", failing)
    cache.clear()
    for attempt in (lambda: open_source(root), lambda: interleaved(source)):
        with pytest.raises(OSError, match="fault") as caught:
            attempt()
        assert faults.is_transient(caught.value)
