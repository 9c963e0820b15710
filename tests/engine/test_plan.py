import dask.system
import numpy as np
import pytest
import zarr
from dask.utils import key_split
from hypothesis import given
from hypothesis import strategies as st
from running import prepare

import bigenhance
from bigenhance._cluster import capacity
from bigenhance._cluster.hosts import ThisThread
from bigenhance._engine import frames
from bigenhance._engine.graph import Graph
from bigenhance._engine.planning.program import Pass
from bigenhance._engine.planning.scratch import scratch_bytes
from bigenhance._engine.planning.stages import Stage
from bigenhance._storage import storage

GIB = 2**30


def planned(folder, side, steps, *settings, output="out.zarr"):
    keys = {"chunks": (1, 1024, 1024), "dtype": "u2", "dimension_names": "cyx", "overwrite": True}
    zarr.create_array(folder / "in.zarr", shape=(3, side, side), **keys)
    return prepare({"steps": steps}, folder / "in.zarr", folder / output, settings)


@pytest.mark.parametrize(
    "step",
    [
        "ace",
        "screened_poisson",
        "retinex",
        "equalize",
        "hue_contrast",
        {"ace": {"method": "levels"}},
        {"ace": {"method": "polynomial"}},
        *(
            {"ace": {"weight": "gaussian", "sigma": sigma}}
            for sigma in (2, 25, 300, 800, 900, "5%")
        ),
    ],
    ids=str,
)
def test_a_hundred_gigapixels_fit_in_four_gibibytes(tmp_path, step):
    job = planned(tmp_path, 316_228, [step])
    assert capacity.memory_needed(job.stages, 1) <= 4 * GIB
    if isinstance(step, str):
        assert capacity.memory_needed(job.stages, 2) <= 4 * GIB
    assert [path.name for path in tmp_path.iterdir()] == ["in.zarr"]


@pytest.mark.parametrize("step", ["ace", "screened_poisson", "retinex", "grade"])
def test_a_terapixel_fits_in_eight_gibibytes(tmp_path, step):
    assert capacity.memory_needed(planned(tmp_path, 2**20, [step]).stages, 1) <= 8 * GIB


def test_input_past_the_limits_is_refused(tmp_path):
    with pytest.raises(bigenhance.InputError, match=r"limit of 1\.1 terapixels"):
        planned(tmp_path, 2**20 + 1, ["ace"])
    with pytest.raises(bigenhance.InputError, match=r"raise output\.tile"):
        planned(tmp_path, 300_000, ["ace"], "output.tile=256")


def test_the_work_of_a_pass_is_bounded_however_many_steps(tmp_path):
    def work(repeats):
        program = planned(
            tmp_path, 9000, ["ace", "color_balance", "retinex"] * repeats
        ).plan.program
        passes = [stage for stage in program.operations if isinstance(stage, Pass)][:-2]
        return len(passes), max(len(stage.route.maps) for stage in passes)

    (few, short), (many, long) = work(2), work(20)
    assert (many, long) == (10 * few, short)


def test_only_costly_images_go_to_scratch(tmp_path):
    assert planned(tmp_path, 9000, ["ace", "color_balance"]).plan.program.stored_planes == 0
    assert planned(tmp_path, 9000, ["retinex"]).plan.program.stored_planes == 3


@pytest.mark.parametrize(
    ("settings", "output", "key"),
    [
        (["cluster.memory_per_worker=100MB"], "out.zarr", "cluster.memory_per_worker"),
        (["cluster.memory_per_worker=2GiB", "output.tile=16384"], "out.zarr", "lower output.tile"),
        (["cluster.memory_per_worker=2GiB"], "out.png", "zarr or TIFF"),
    ],
)
def test_a_plan_that_cannot_fit_is_refused_before_any_work(tmp_path, settings, output, key):
    planned(tmp_path, 30_000, [])
    with pytest.raises(bigenhance.InputError, match=f"does not fit.*{key}"):
        bigenhance.run("ace", tmp_path / "in.zarr", tmp_path / output, set=settings)
    assert [path.name for path in tmp_path.iterdir()] == ["in.zarr"]


@given(cpus=st.integers(1, 200), memory=st.integers(1, 300), task=st.integers(1, 400))
def test_a_local_cluster_stays_within_what_the_process_may_use(cpus, memory, task):
    stages = [Stage("work", 1000, task * 2**20)]
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(dask.system, "CPU_COUNT", cpus)
        patch.setattr("bigenhance._cluster.capacity.memory_limit", lambda: memory * GIB)
        workers = capacity.size_local(stages, None, None, None)
    capacity.check_fit(stages, workers)
    assert workers.count * workers.threads <= cpus
    assert workers.count * workers.memory <= memory * GIB
    if memory > cpus:
        assert workers.count * workers.threads >= 0.75 * cpus


def test_convolutions_are_tasks_per_channel_and_level_with_readable_names(tmp_path):
    frames.output(planned(tmp_path, 5000, ["ace"]).plan, graph := Graph("token"), {})
    names = [key_split(key) for key in graph.tasks]
    assert names.count("ace_convolve") == 3 * 21
    assert names.count("ace_histogram") == names.count("write") == 9


@pytest.mark.parametrize(
    ("pipeline", "shape"),
    [
        ("faded-print-reel", (70, 24, 32, 3)),
        ("deflicker", (70, 24, 32, 3)),
        ("equalize", (1, 600, 600, 3)),
        ("retinex", (1, 600, 600, 3)),
    ],
)
def test_the_scratch_space_is_about_what_a_run_takes(tmp_path, monkeypatch, pipeline, shape):
    frames = np.random.default_rng(0).integers(0, 2**16, shape, np.uint16)
    chunks = 1, 300, 300, 3
    zarr.create_array(tmp_path / "in.zarr", data=frames, chunks=chunks, dimension_names="tyxc")
    job = prepare(pipeline, tmp_path / "in.zarr", tmp_path / "out.zarr", ["output.tile=300"])
    sizes, remove = [], storage.remove

    def measuring(place):
        files = storage.listing(job.plan.workspace.all_scratch).values()
        sizes.append(sum(-(-size // 4096) * 4096 for size, _ in files))
        remove(place)

    monkeypatch.setattr(storage, "remove", measuring)
    job.run(ThisThread({}), False)
    assert 0.8 * max(sizes) < scratch_bytes(job.plan) < 2 * max(sizes)
