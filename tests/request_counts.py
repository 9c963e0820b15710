"""The most requests and fetches that runs may make of any S3 server."""

from benchmarks.object_storage import counted_bucket
from bigenhance._formats.record import read_record
from bigenhance._storage import storage

_SUFFIX = ".provenance.json"


def check_counts(endpoint, case, inputs, count, folder, run):
    """Run a case in a bucket and on a disk, and compare. ``run`` is as ``bigenhance.run``."""
    run(case.pipeline, inputs / case.source, folder / "out" / case.output, set=case.settings)
    with counted_bucket(endpoint) as (proxy, bucket):
        size = case.upload(inputs, bucket)
        proxy.requests.clear()
        places = f"{bucket}/in/{case.source}", f"{bucket}/out/{case.output}"
        run(case.pipeline, *places, set=case.settings)
        assert len(proxy.requests) <= count * (20 if "{stem}" in case.output else 10)
        assert size <= proxy.fetched("in/") <= 3 * size
        assert _digests(storage.locate(f"{bucket}/out")) == _digests(folder / "out")


def _digests(folder):
    """Each file's name, and for a record the digests of its input and output."""
    found = dict.fromkeys(storage.listing(folder))
    for name in [name for name in found if name.endswith(_SUFFIX)]:
        record = read_record(folder / name.removesuffix(_SUFFIX))
        found[name] = record["input"]["sha256"], record["output"]["sha256"]
    return found
