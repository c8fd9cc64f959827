import os
import shutil

import pytest
from helpers import MODELS, QUICK, classes, ring
from matplotlib.figure import Figure
from playwright.sync_api import sync_playwright

import polopt

HOSTILE = "<script>document.title='run'</script>"
BROWSER = (
    shutil.which("chromium") or shutil.which("chromium-browser") or shutil.which("google-chrome")
)


def small_ring():
    queues = (
        {"name": name, "rate": 0.2, "switchover": 0.1, "limit": 1}
        for name in ("<script>", HOSTILE, r"_$\frac{$")
    )
    return ring(
        *queues,
        name=HOSTILE,
        time_unit="<b>",
        goal={"objective": ["mean_wait", "rotation"], "max_limit": 4},
    )


def full_trunk():
    stations = [
        {"name": "<script>", "address": 0, "requests_per_s": 2, "burst": 4},
        {
            "name": "vav",
            "address": 1,
            "count": 126,
            "unconfirmed_per_s": 0.05,
            "pin": "max_info_frames",
        },
    ]
    return polopt.MstpBus(baud=76800, stations=stations)


def three_classes():
    return classes(
        {"name": "<script>", "rate": 0.3},
        {"rate": 0.2, "max_wait": 2},
        {"rate": 0.2},
        goal={"objective": "squared_wait"},
    )


@pytest.mark.skipif(not BROWSER and not os.environ.get("CI"), reason="needs Chromium on the PATH")
@pytest.mark.parametrize("model", [small_ring, full_trunk, three_classes])
def test_the_report_in_a_browser(tmp_path, model):
    advice = polopt.optimize(model(), out=tmp_path, **QUICK)
    assert advice.feasible
    with sync_playwright() as playwright:
        browser = playwright.chromium.launch(executable_path=BROWSER)
        page, fetched = browser.new_page(), []
        page.on("request", lambda request: fetched.append(request.url))
        page.goto((tmp_path / "report.html").as_uri())
        assert [url for url in fetched if not url.startswith("data:")] == [page.url]
        assert page.locator("script, b").count() == 0
        assert page.get_by_role("cell", name="<script>", exact=True).count() >= 1
        assert page.locator("h1 + p").inner_text() == advice.verdict
        assert (
            page.evaluate("[...document.images].filter(image => image.naturalWidth > 0).length")
            >= 4
        )
        for width in (360, 1280):
            page.set_viewport_size({"width": width, "height": 800})
            assert page.evaluate("document.documentElement.scrollWidth") <= width
        browser.close()


def test_plots_draw_the_result_on_the_axes_given():
    model = polopt.load(MODELS / "plant-floor.toml")
    result, ax = polopt.evaluate(model), Figure().add_subplot()
    assert polopt.plot_waits(result, ax) is ax
    assert ax.lines[0].get_xdata().tolist() == result.wait.tolist()
    table = polopt.sweep(model, {"load": [0.3, 0.5], "limit": [1, 2]})
    lines = polopt.plot_sweep(table, ax=Figure().add_subplot()).lines
    assert len(lines) == 10
    assert (
        lines[0].get_ydata().tolist()
        == table.query("name == 'plc' and limit == 1")["wait"].tolist()
    )


def test_the_region_plot_has_the_six_strict_orders_as_corners():
    model = three_classes()
    corners = polopt.plot_region(model, "q2", "q3", Figure().add_subplot()).lines[0].get_xydata()
    assert len({tuple(corner) for corner in corners}) == 6
    assert corners[0] == pytest.approx(
        polopt.evaluate(model.replace(order=["q2", "q3", "<script>"])).wait[1:]
    )


def test_results_show_as_escaped_tables_in_notebooks():
    page = polopt.evaluate(small_ring())._repr_html_()
    assert "<table" in page
    assert "&lt;script&gt;" in page
    assert "<script>" not in page
