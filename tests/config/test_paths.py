from bigenhance._config.load import load_pipeline
from bigenhance._jobs.members import find_members


def test_a_last_slash_in_a_pipeline_names_a_new_folder(write, tmp_path):
    for name in ("a.tif", "b.tif"):
        write("", f"scans/{name}")
    asked = load_pipeline(write("{steps: [], input: {path: scans/}, output: {path: new/}}"))
    assert find_members(asked.input.path, asked.output.path).pairs == [
        (tmp_path / "scans" / name, tmp_path / "new" / name) for name in ("a.tif", "b.tif")
    ]
