"""The HTML report."""

import polars as pl

from rollrate.report.page import NEEDS, REPORT, render
from rollrate.steps.step import Artifact, Folders, Made, step
from rollrate.storage.results import Results

REPORT_FILE = "index.html"
PAGE = Artifact[bytes].in_file("page", REPORT_FILE, bytes, bytes)


@step("report", "writing the report", [REPORT], keeps=[PAGE], reads=NEEDS)
def report(results: Results, folders: Folders) -> Made:
    page = render(results).encode()
    return {"report": pl.DataFrame({"path": [folders.report], "bytes": [len(page)]}), PAGE: page}
