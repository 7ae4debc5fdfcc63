"""Takes the tutorials' pictures, by running each tutorial and opening its report. It needs Chromium.

python -m tools.pictures
"""

from contextlib import chdir
from pathlib import Path
from tempfile import TemporaryDirectory

from tests.browser import screenshot
from tests.manual import ROOT, run_page

REPORTS = {
    "rain": ("forecast/report.html", 1180),
    "solar": ("forecast/report.html", 1180),
    "gliders": ("mapped/report.html", 1100),
    "research": ("compared/sweep.html", 900),
}
"""For each tutorial, its page and how many pixels of it to show."""

if __name__ == "__main__":
    for name, (report, height) in REPORTS.items():
        picture = ROOT / f"docs/tutorials/{name}.png"
        with TemporaryDirectory() as folder, chdir(folder):
            run_page(picture.with_suffix(".md"))
            screenshot(Path(folder, report), picture, size=(1200, height))
