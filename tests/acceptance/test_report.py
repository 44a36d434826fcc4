import shutil

import polars as pl
import pytest
from matplotlib.image import imread
from playwright.sync_api import sync_playwright

import ncc_pipeline as ncc
from ncc_pipeline.report.writing import write_report
from tests.support import START, line

MARKUP = "</script><b>a&amp;"
POSITION_ON_SCREEN = """([seconds, x]) => {
    const diagram = document.getElementById("diagram"), box = diagram.getBoundingClientRect();
    const { xaxis, yaxis } = diagram._fullLayout;
    return [box.left + xaxis._offset + xaxis.l2p(seconds), box.top + yaxis._offset + yaxis.l2p(x)];
}"""


@pytest.fixture
def stream(db):
    westbound = line("west", 0, 40, speed=-20, x0=900, y=80)
    db.insert(pl.concat([line(MARKUP, 0, 5), line("b", 7, 12), westbound, line("later", 500, 505, speed=1)]))
    ncc.run(db, final=True)
    return db


@pytest.mark.browser
def test_the_page_works_in_a_browser_without_a_network(stream, tmp_path):
    write_report(stream, "default", tmp_path / "report.html", (START, START + 100))
    browser_path = shutil.which("chromium") or shutil.which("chromium-browser") or shutil.which("google-chrome")
    assert browser_path, "Chromium is not installed"
    with sync_playwright() as playwright:
        browser = playwright.chromium.launch(executable_path=browser_path, args=["--enable-unsafe-swiftshader"])
        page, errors, requests = browser.new_page(offline=True), [], []
        page.on("pageerror", lambda error: errors.append(error))
        page.on("request", lambda request: requests.append(request.url))
        page.goto((tmp_path / "report.html").as_uri())
        page.wait_for_selector("body[data-ready]", timeout=120_000)

        assert page.locator("#diagram .annotation-text").all_text_contents() == [
            "2 fragments, towards greater x",
            "1 trajectories, towards greater x",
            "1 fragments, towards lesser x",
            "1 trajectories, towards lesser x",
        ]
        assert "in trajectory\n3" in page.inner_text("#fates")
        assert MARKUP in page.inner_text("#doubtful")
        assert [page.locator(f"#{chart} .scatterlayer .trace").count() for chart in ("graph", "time")] == [2, 5]

        page.mouse.move(*page.evaluate(POSITION_ON_SCREEN, [2.5, 150]), steps=5)
        assert MARKUP in page.locator("#diagram .hovertext").text_content()
        page.click("#doubtful button")
        page.wait_for_function("document.getElementById('diagram').layout.xaxis.range[1] < 20")
    assert (errors, len(requests)) == ([], 1)


def test_a_png_name_gives_the_diagram_alone(stream, tmp_path):
    write_report(stream, "default", tmp_path / "diagram.png")
    pixels = imread(tmp_path / "diagram.png")
    assert (pixels[..., 2] - pixels[..., 0] > 0.3).sum() > 100  # the first line is blue


def test_an_empty_stream_has_a_report_too(db, tmp_path):
    write_report(db, "default", tmp_path / "report.html")
    assert "There are no links" in (tmp_path / "report.html").read_text()
