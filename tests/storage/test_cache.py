"""What a process remembers of an object store: ranges of bytes, and listings."""

import random
import threading
from concurrent.futures import ThreadPoolExecutor

import pytest
from hypothesis import given
from hypothesis import strategies as st
from object_store import intercept, memory_bucket  # noqa: F401

from bigenhance._storage import s3, storage
from bigenhance._storage.cache import Cache
from bigenhance._storage.versions import InputChanged, Versions

CONTENT = {etag: random.Random(etag).randbytes(100) for etag in "ab"}
EDGE = st.integers(0, 100)


@given(
    capacity=st.sampled_from([0, 7, 64, 150, 10_000]),
    reads=st.lists(st.tuples(st.sampled_from("xy"), st.sampled_from("aab"), EDGE, EDGE)),
)
def test_any_reads_give_the_bytes_of_their_version(capacity, reads):
    cache = Cache(capacity)
    for url, etag, *edges in reads:
        (start, stop), data = sorted(edges), CONTENT[etag]
        found = cache.read(url, (100, etag), range(start, stop), lambda a, b, data=data: data[a:b])
        assert found == data[start:stop]
    assert cache._file.seek(0, 2) <= capacity


def test_passes_over_what_does_not_fit_keep_its_start():
    cache, fetched = Cache(60), []

    def fetch(start, stop):
        fetched.append(start)
        return CONTENT["a"][start:stop]

    for url in "xxy":
        for at in range(0, 100, 10):
            found = cache.read(url, (100, "a"), range(at, at + 10), fetch, in_passes=True)
            assert found == CONTENT["a"][at : at + 10]
    assert fetched == [*range(0, 100, 10), *range(50, 100, 10), *range(0, 100, 10)]
    assert cache.version("x") is None


def test_threads_fetch_each_byte_once_and_outlive_a_failed_fetch():
    cache, fetched, failure = Cache(1000), [], threading.Semaphore()

    def fetch(start, stop):
        if failure.acquire(blocking=False):
            raise TimeoutError
        fetched.extend(range(start, stop))
        return CONTENT["a"][start:stop]

    def read(start):
        try:
            return cache.read("x", (100, "a"), range(start, start + 30), fetch)
        except TimeoutError:
            return read(start)

    starts = random.Random(0).sample(range(71), 71)
    with ThreadPoolExecutor(8) as pool:
        assert list(pool.map(read, starts)) == [CONTENT["a"][at : at + 30] for at in starts]
    assert sorted(fetched) == list(range(100))


@pytest.fixture
def root(memory_bucket):  # noqa: F811
    for name in ("a", "a.txt", "ab/c", "b/c/d"):
        storage.write_bytes(memory_bucket / name, name.encode())
    return memory_bucket


@pytest.fixture
def sent(root, monkeypatch):
    methods = []
    intercept(monkeypatch, lambda method, keys, send: methods.append(method) or send())
    return methods


@pytest.mark.parametrize("name", ["", "a", "a.", "a.txt", "a/x", "ab", "ab/c", "b", "b/c", "c/d"])
def test_a_snapshot_gives_the_answers_of_the_store(root, name):
    questions = storage.is_file, storage.is_folder, storage.exists, storage.listing, storage.entries
    place = storage.below(root, name)
    expected = [ask(place) for ask in questions]
    for listed in ("", "a", "b"):
        with storage.snapshot():
            storage.files_starting(root, listed)
            assert [ask(place) for ask in questions] == expected


def test_one_listing_and_one_fetch_serve_a_snapshot(root, sent):
    with storage.snapshot():
        assert storage.is_file(root / "a")
        assert not storage.exists(root / "a.partial" / "work")
        assert [storage.read_bytes(root / "a.txt") for _ in range(2)] == [b"a.txt"] * 2
        assert sent == ["list_objects_v2", "get_object"]
        storage.write_bytes(root / "a.new", b"")
        assert not storage.exists(root / "a.new")
        with storage.snapshot(fresh=True):
            assert storage.exists(root / "a.new")


def test_a_reply_of_another_version_corrects_a_snapshot(root):
    with storage.snapshot():
        before = storage.listing(root / "a")
        storage.write_bytes(root / "a", b"longer")
        assert storage.read_bytes(root / "a") == b"longer"
        assert storage.listing(root / "a") != before


def test_only_the_planned_version_comes_from_the_cache(root):
    def planned():
        return Versions.of(root, storage.listing(root)).enforced()

    with planned():
        assert storage.read_bytes(root / "a.txt", slice(0, 2)) == b"a."
        storage.write_bytes(root / "a.txt", b"other")
        assert storage.read_bytes(root / "a.txt", slice(0, 2)) == b"a."
        with pytest.raises(InputChanged):
            storage.read_bytes(root / "a.txt")
    assert storage.read_bytes(root / "a.txt", slice(0, 2)) == b"ot"
    with planned():
        assert storage.read_bytes(root / "a.txt", slice(0, 2)) == b"ot"


def test_reading_ahead_grows_in_order_and_starts_again_after_a_jump(root, monkeypatch):
    sizes, get, step = [], s3.get, 2**18
    storage.write_bytes(root / "video", bytes(256 * step))
    monkeypatch.setattr(s3, "get", lambda *a: sizes.append(len((own := get(*a))[0])) or own)
    with storage.open_file(root / "video") as file:
        for _ in range(128):
            file.read(step)
        assert len(sizes) < 20
        sizes.clear()
        file.seek(200 * step)
        file.read(step)
    assert sizes == [step]
