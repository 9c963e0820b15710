"""What is too large is refused from its header, and the figures behind that are true."""

import sys
from types import SimpleNamespace

import dask.array as da
import numpy as np
import psutil
import pytest
import xarray as xr
import zarr
from memory import peak_memory
from running import prepare

import bigenhance
from bigenhance._cluster import capacity
from bigenhance._engine import solving
from bigenhance._engine.planning import memory
from bigenhance._engine.planning.stages import program_stages
from bigenhance._formats.base import Selection
from bigenhance._views.describe import info
from bigenhance._views.preview.command import write_preview

MIB, GIB = 2**20, 2**30

memory_left = memory.memory_left  # the real one


@pytest.fixture(autouse=True)
def four_gibibytes(monkeypatch):
    monkeypatch.setattr(memory, "memory_left", lambda: 4 * GIB)


def header(folder, dims, shape, dtype="u1"):
    """A store with no chunks."""
    chunks = [min(n, 256) if dim in "cyx" else 1 for dim, n in zip(dims, shape, strict=True)]
    keys = {"chunks": chunks, "dtype": dtype, "dimension_names": dims, "overwrite": True}
    zarr.create_array(folder / "in.zarr", shape=shape, **keys)
    return folder / "in.zarr"


def planned(folder, dims, shape, step="ace", *settings, dtype="u1"):
    source = header(folder, dims, shape, dtype)
    return prepare({"steps": [step]}, source, folder / "out.zarr", settings)


@pytest.mark.parametrize(
    ("dims", "shape", "keys", "words"),
    [
        ("tyx", (10**9, 8, 8), {}, "1,000,000,000 frames, past the limit"),
        ("tzyx", (10**5, 10**4, 8, 8), {}, "1,000,000,000 frames, past the limit"),
        ("cyx", (2**30, 8, 8), {}, "channels, past the limit of 65,536"),
        ("tyx", (10**6, 20_000, 20_000), {}, "100,000,000 tiles.*raise output.tile"),
        ("cyx", (500, 8, 8), {"method": "levels", "levels": 65536}, "ace.levels asks for"),
    ],
)
def test_every_path_refuses_a_header_past_a_limit(tmp_path, dims, shape, keys, words):
    source = header(tmp_path, dims, shape)
    with pytest.raises(bigenhance.InputError, match=words):
        bigenhance.run({"steps": [{"ace": keys}]}, source, tmp_path / "out.zarr")
    assert list(tmp_path.iterdir()) == [source]
    for array in np.broadcast_to(np.uint8(0), shape), da.zeros(shape, chunks=-1, dtype="u1"):
        with pytest.raises(bigenhance.InputError, match=words):
            bigenhance.ace(array, dims=list(dims), **keys)
    assert info(source, Selection())["shape"] == list(shape)


def test_a_dask_array_has_a_limit_of_its_own():
    reel = da.zeros((10**5, 9000, 9000), chunks=-1, dtype="u1")
    with pytest.raises(bigenhance.InputError, match="2,500,000 tiles"):
        bigenhance.ace(reel, dims=["t", "y", "x"])


@pytest.mark.parametrize(
    ("shape", "settings", "words"),
    [
        ((1, 2**24, 2**24), [], "1.1 terapixels"),
        ((2**30, 8, 8), [], "limit of 65,536"),
        ((5000, 4000, 4000), [], "does not fit.*fewer channels"),
        ((5000, 40_000, 40_000), [], "does not fit.*fewer channels"),
        ((3, 100, 100), ["ace.levels=65536"], "does not fit.*lower ace.levels"),
    ],
)
def test_a_preview_refuses_what_it_cannot_hold(tmp_path, shape, settings, words):
    source = header(tmp_path, "cyx", shape)
    with pytest.raises(bigenhance.InputError, match=words):
        write_preview("ace", str(source), str(tmp_path / "preview.png"), set=settings)


@pytest.mark.parametrize(
    ("shape", "keys", "advice"),
    [
        ((3, 100, 100), {"levels": 65536}, "lower ace.levels, or run it"),
        ((3, 100, 100), {"levels": 65536, "weight": "gaussian", "sigma": 8}, "lower ace.levels"),
        ((3, 2000, 2000), {"cells": 10**400}, "lower ace.cells"),
        ((1500, 200, 200), {}, "fewer than 1,500 channels"),
    ],
)
def test_a_key_that_needs_too_much_memory_is_named(tmp_path, shape, keys, advice):
    stages = planned(tmp_path, "cyx", shape, {"ace": keys}).stages
    with pytest.raises(bigenhance.InputError, match=f"room for 3.20 GiB.*{advice}") as caught:
        memory.check_fit_here(stages)
    assert "cluster" not in str(caught.value)
    for array in np.broadcast_to(np.uint8(0), shape), da.zeros(shape, chunks=-1, dtype="u1"):
        with pytest.raises(bigenhance.InputError, match=advice):
            bigenhance.ace(array, dims=["c", "y", "x"], **keys)


def test_a_dask_array_may_count_on_the_workers_of_the_default_client(monkeypatch):
    workers = {"workers": {"a": {"memory_limit": 64 * GIB}, "b": {"memory_limit": None}}}
    client = SimpleNamespace(scheduler_info=lambda: workers)
    monkeypatch.setattr("distributed.default_client", lambda: client)
    assert bigenhance.ace(da.zeros((100, 100, 3), dtype="u1"), levels=65536).shape == (100, 100, 3)


@pytest.mark.parametrize(
    ("dims", "shape", "step", "dtype"),
    [
        ("tcyx", (150_000, 3, 4320, 8192), "ace", "u2"),
        ("cyx", (400, 256, 256), "ace", "u2"),
        ("cyx", (5000, 16, 16), "color_balance", "u1"),
        ("cyx", (5000, 16, 16), "screened_poisson", "u1"),
        ("cyx", (400, 64, 64), "equalize", "f4"),
    ],
)
def test_long_reels_and_many_channels_are_allowed(tmp_path, dims, shape, step, dtype):
    stages = planned(tmp_path, dims, shape, step, dtype=dtype).stages
    assert max(stage.memory(1) for stage in stages) < 4 * GIB


def test_planning_is_linear_in_the_channels(tmp_path):
    def lines_run(channels):
        program, lines = planned(tmp_path, "cyx", (channels, 8, 8)).plan.program, [0]

        def count(*_):
            lines[0] += 1
            return count

        before = sys.gettrace()
        sys.settrace(count)
        try:
            program_stages(program)
        finally:
            sys.settrace(before)
        return lines[0]

    assert lines_run(200) < 4.1 * lines_run(50)


@pytest.mark.parametrize(
    ("shape", "step", "keys", "dtype"),
    [
        ((1, 100, 100), "ace", {"levels": 200}, "u1"),
        ((1, 4, 4), "ace", {"levels": 10_000}, "u1"),
        ((3, 150, 150), "ace", {"cells": 150}, "u1"),
        ((12, 110, 110), "ace", {}, "u1"),
        ((30, 40, 40), "color_balance", {}, "f4"),
        ((8, 40, 40), "equalize", {}, "f4"),
        ((3, 1100, 1100), "msrcr", {}, "u1"),
        pytest.param((3, 1100, 1100), "msrcr", {"as_megapixels": 1}, "u1", marks=pytest.mark.slow),
        ((3, 1100, 1100), "retinex", {"as_megapixels": 1}, "f4"),
        ((1, 2000, 2000), "screened_poisson", {"as_megapixels": 0.1}, "u1"),
    ],
    ids=str,
)
def test_the_planned_memory_is_about_what_is_used(tmp_path, monkeypatch, shape, step, keys, dtype):
    monkeypatch.setattr("dask.system.CPU_COUNT", 1)
    monkeypatch.setattr(solving, "keep_freed_memory", lambda: None)
    image = (np.random.default_rng(0).random(shape) * (256 if dtype == "u1" else 1)).astype(dtype)
    program = planned(tmp_path, "cyx", shape, {step: keys}, dtype=dtype).plan.program
    expected = max(stage.memory(1) for stage in program_stages(program))
    used = peak_memory(lambda: getattr(bigenhance, step)(image, dims=["c", "y", "x"], **keys))
    assert expected / 2.5 < used < expected + 8 * MIB


def test_a_coordinate_is_not_repeated_beyond_the_limit(tmp_path):
    sizes = {"t": 2, "level": 10**5, "y": 50, "x": 50}
    image = da.zeros([*sizes.values()], chunks=(1, 10**4, 50, 50), dtype="u1")
    height = ("t", "y", "x"), np.ones((2, 50, 50))
    dataset = xr.Dataset({"v": ([*sizes], image)}, {"height": height})
    dataset.to_zarr(tmp_path / "in.zarr", compute=False, consolidated=False)
    with pytest.raises(bigenhance.InputError, match=r"'height' would take 3\.7 GiB"):
        prepare("ace", tmp_path / "in.zarr", tmp_path / "out.zarr")


@pytest.mark.parametrize(
    ("line", "folder", "name"),
    [("0::/job/step", "", "memory.max"), ("4:memory:/job/step", "memory", "memory.limit_in_bytes")],
)
def test_the_limit_of_a_control_group_above_ours_counts(tmp_path, monkeypatch, line, folder, name):
    limit = psutil.Process().memory_info().rss + 256 * MIB
    (tmp_path / folder / "job/step").mkdir(parents=True)
    (tmp_path / folder / "job/step" / name).write_text("max\n")
    (tmp_path / folder / "job" / name).write_text(f"{limit}\n")
    (tmp_path / "own").write_text(f"7:cpu:/other\n{line}\n")
    monkeypatch.setattr(memory, "_MEMBERSHIP", tmp_path / "own")
    monkeypatch.setattr(memory, "_GROUPS", tmp_path)
    assert memory_left() == pytest.approx(256 * MIB, abs=32 * MIB)


@pytest.mark.skipif(sys.platform != "linux", reason="only Linux enforces the limit")
def test_a_limit_on_the_address_space_counts(monkeypatch):
    import resource

    limits = {resource.RLIMIT_AS: psutil.Process().memory_info().vms + 256 * MIB}
    monkeypatch.setattr(resource, "getrlimit", lambda kind: (limits.get(kind, -1), -1))
    assert memory_left() == pytest.approx(256 * MIB, abs=32 * MIB)


@pytest.mark.parametrize(
    ("shape", "measured"),
    [
        ((1, 3, 32, 32), 162),
        ((1, 3, 320, 400), 183),
        ((1, 3, 1024, 1024), 182),
        ((1000, 3, 16, 16), 165),
        ((10_000, 3, 16, 16), 199),
    ],
)
def test_the_drivers_memory_is_near_its_measured_peaks(tmp_path, shape, measured):
    plan = planned(tmp_path, "tcyx", shape, "ace", "output.tile=16").plan
    assert capacity.driver_memory(plan) == pytest.approx(measured * MIB, rel=0.05)
