"""Save a result with its report."""

import os
from collections.abc import Iterable, Mapping
from pathlib import Path

from relax.report.page import html_page
from relax.results.data import ResultData
from relax.results.files import result_files
from relax.results.folder import Content, make_folder, save_set


def save_result(
    result: ResultData,
    folder: str | os.PathLike[str],
    certificate: bool | None = None,
    inputs: Iterable[Path] = (),
    others: Mapping[str, Content] | None = None,
    report: bool = True,
) -> None:
    """Write all of a result's files, and some ``others``, as one set."""
    files = result_files(result, certificate)
    files |= {"report.html": [html_page(result)]} if report else {}
    files |= others or {}
    save_set(make_folder(folder), files, inputs)
