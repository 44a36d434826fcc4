import shutil

import polars as pl
import pytest
from matplotlib.image import imread
from playwright.sync_api import expect, sync_playwright

import ncc_pipeline as ncc
from ncc_pipeline.report.rendering import write_report
from tests.support import START, junction, line

MARKUP = "</script><b>a&amp;"
LINES = "#diagram .js-line"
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


@pytest.fixture
def show(tmp_path):
    """Opens a report in a browser without a network. The page must raise no error and fetch nothing."""
    browser_path = shutil.which("chromium") or shutil.which("chromium-browser") or shutil.which("google-chrome")
    assert browser_path, "Chromium is not installed"
    expect.set_options(timeout=60_000)
    with sync_playwright() as playwright:
        page, errors, requests = playwright.chromium.launch(executable_path=browser_path).new_page(offline=True), [], []
        page.on("pageerror", lambda error: errors.append(error))
        page.on("request", lambda request: requests.append(request.url))

        def opened(db, *period):
            write_report(db, "default", tmp_path / "report.html", *period)
            page.goto((tmp_path / "report.html").as_uri())
            page.wait_for_selector("body[data-ready]", timeout=120_000)
            return page

        yield opened
    assert (errors, len(requests)) == ([], 1)


@pytest.mark.browser
def test_the_page_shows_its_parts_and_ids_as_text(stream, show):
    page = show(stream, (START, START + 100))
    assert page.locator("#diagram .annotation-text").all_text_contents() == [
        "Fragments towards greater x: 2",
        "Trajectories towards greater x: 1",
        "Fragments towards lesser x: 1",
        "Trajectories towards lesser x: 1",
    ]
    assert (page.locator(LINES).count(), page.inner_text("#notice")) == (5, "")
    assert "in trajectory\n3" in page.inner_text("#fates")
    assert MARKUP in page.inner_text("#doubtful")
    assert [page.locator(f"#{chart} .scatterlayer .trace").count() for chart in ("graph", "time")] == [2, 5]

    page.mouse.move(*page.evaluate(POSITION_ON_SCREEN, [2.5, 150]), steps=5)
    assert MARKUP in page.locator("#diagram .hovertext").text_content()
    page.click("#doubtful button")
    page.wait_for_function("document.getElementById('diagram').layout.xaxis.range[1] < 20")

    page.mouse.move(*page.evaluate(POSITION_ON_SCREEN, [1, 50]))
    page.mouse.down()
    page.mouse.move(*page.evaluate(POSITION_ON_SCREEN, [4, 250]), steps=5)
    page.mouse.up()
    expect(page.locator(LINES)).to_have_count(2)  # the first fragment and its trajectory


@pytest.mark.browser
def test_a_crowded_page_says_that_it_shows_a_sample_and_zooming_shows_every_line(db, show):
    ncc.load(db, pl.concat(line(str(n), n, n + 1, x0=-60 * n, rate=2) for n in range(5000)))
    page = show(db)
    expect(page.locator("#notice")).to_contain_text("Showing 4,000 of the 5,000 lines")
    page.evaluate("void Plotly.relayout('diagram', {'xaxis.range': [100.5, 199.5]})")
    expect(page.locator(LINES)).to_have_count(100)
    expect(page.locator("#notice")).to_be_empty()
    page.mouse.dblclick(*page.evaluate(POSITION_ON_SCREEN, [150, 30]), delay=30)
    expect(page.locator(LINES)).to_have_count(4000)


@pytest.mark.browser
def test_the_page_of_an_empty_stream_opens(db, show):
    assert show(db).locator(LINES).count() == 0


def test_a_png_name_gives_the_diagram_alone(stream, tmp_path):
    write_report(stream, "default", tmp_path / "diagram.png")
    pixels = imread(tmp_path / "diagram.png")
    assert (pixels[..., 2] - pixels[..., 0] > 0.3).sum() > 100  # the first line is blue


def test_an_empty_stream_has_a_report_too(db, tmp_path):
    write_report(db, "default", tmp_path / "report.html")
    assert "There are no links" in (tmp_path / "report.html").read_text()


@pytest.fixture
def roundabout(db):
    points = junction().points.with_columns(pl.col("fragment_id") + MARKUP + "'")
    ncc.create_stream(db, "default", ncc.calibrate(points))
    ncc.load(db, points)
    ncc.run(db, final=True)
    return db


@pytest.mark.browser
def test_the_plan_view_plays_and_shows_a_link_with_its_rivals(roundabout, show):
    page = show(roundabout)
    assert "entries that were learned" in page.inner_text("body")
    page.locator("#slider").evaluate("slider => { slider.value = 100; slider.dispatchEvent(new Event('input')) }")
    start = roundabout.value("SELECT min(first_timestamp) FROM ncc.fragments")
    present = roundabout.value("SELECT count(*) FROM ncc.positions_at('default', to_timestamp(%s))", start + 100)
    assert page.locator("canvas").last.get_attribute("data-present") == str(present) != "0"
    page.click("#play")
    page.wait_for_function("document.getElementById('slider').value > 101")
    page.click("#play")
    page.locator("#doubtful button").first.click()
    expect(page.locator("#chosen")).to_contain_text("two fragments are black")


@pytest.mark.browser
def test_a_highway_has_a_choice_of_lane_and_of_colour_by_speed(db, show):
    db.insert(
        pl.concat(
            [line("a", 0, 5), line("b", 10, 15), line("rival", 10, 15, x0=-20), line("slow", 0, 9, speed=5, y=30)]
        )
    )
    ncc.run(db, final=True)
    page = show(db)
    page.click("#doubtful button")
    expect(page.locator("#diagram .shapelayer path")).to_have_count(3)
    page.select_option("#lane", label="y = 30.0")
    page.select_option("#colouring", "speed")
    expect(page.locator(LINES)).to_have_count(2)
    expect(page.locator(LINES).first).to_have_css("stroke", "rgb(68, 1, 84)")


def test_the_png_of_a_junction_is_a_plan_with_its_entries(roundabout, tmp_path):
    write_report(roundabout, "default", tmp_path / "plan.png")
    red, green, blue = imread(tmp_path / "plan.png")[..., :3].T
    assert ((green > 0.6) & (red < 0.05) & (blue < 0.05)).sum() > 50


def test_a_report_warns_of_a_misfit(db, tmp_path):
    db.insert(junction().points)
    ncc.run(db)
    write_report(db, "default", tmp_path / "report.html")
    assert "Warning: Only" in (tmp_path / "report.html").read_text()
