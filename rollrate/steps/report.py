"""The HTML report and its summary."""

import polars as pl

from rollrate.report.page import NEEDS, REPORT, REPORT_FILE, SUMMARY_FILE, render, render_summary
from rollrate.steps.step import Artifact, Folders, Made, step
from rollrate.storage.results import Results

PAGE = Artifact[bytes].in_file("page", REPORT_FILE, bytes, bytes)
SUMMARY = Artifact[bytes].in_file("summary_page", SUMMARY_FILE, bytes, bytes)


@step("report", "writing the report", [REPORT], keeps=[PAGE, SUMMARY], reads=NEEDS)
def report(results: Results, folders: Folders) -> Made:
    page = render(results).encode()
    table = pl.DataFrame({"path": [folders.report], "bytes": [len(page)]})
    return {"report": table, PAGE: page, SUMMARY: render_summary(results).encode()}
