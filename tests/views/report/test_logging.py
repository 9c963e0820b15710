import logging

import numpy as np
import tifffile
from pictures import textured
from report_pages import enhance, report


def test_log_messages_are_printable_whatever_a_name_holds(tmp_path, caplog):
    tifffile.imwrite(tmp_path / "in.tif", textured((40, 50), np.uint8))
    output = enhance(tmp_path / "in.tif", tmp_path / "out.tif")
    with caplog.at_level(logging.INFO, "bigenhance"):
        report(output, tmp_path / "5%s \x1b[2J\udcff.html")
    assert caplog.messages == [f"wrote {tmp_path}/5%s \\x1b[2J\\udcff.html"]
