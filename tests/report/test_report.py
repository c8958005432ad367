import os
import shutil

import numpy as np
import pytest
from matplotlib.figure import Figure

import jaxred
from tests.support import AWKWARD_NAMES, assert_close, dense


def test_the_plots_draw_the_true_responses_on_given_axes(system, result):
    step, frequency = Figure().subplots(2)
    assert jaxred.plots.step_response(result, step, input=1) is step
    times, drawn = step.lines[0].get_data()
    assert_close(drawn, jaxred.simulate(system, times, [0, 1])[:, 0], 1e-8)
    w, gain = jaxred.plots.frequency_response(result, frequency).lines[0].get_xydata()[100]
    A, B, C = dense(system)
    assert gain == pytest.approx(np.linalg.norm(C @ np.linalg.solve(1j * w * np.eye(12) - A, B)))


def test_the_page_in_a_browser(result, plate, tmp_path):
    browser = (
        os.environ.get("CHROMIUM") or shutil.which("chromium") or shutil.which("google-chrome")
    )
    if browser is None:
        pytest.skip("needs chromium on the PATH, or its path in CHROMIUM")
    api = pytest.importorskip("playwright.sync_api")
    path = tmp_path / "report.html"
    jaxred.write_report(result, path, audit=jaxred.audit_lipschitz(plate, 1), title="<i>a</i>")
    with api.sync_playwright() as playwright:
        page = playwright.chromium.launch(executable_path=browser).new_page()
        requests = []
        page.on("request", lambda request: requests.append(request.url))
        page.goto(path.as_uri())
        assert requests == [path.as_uri()]
        assert page.inner_text("h1") == "<i>a</i>"
        assert "12 nodes became 4 states" in page.inner_text(".verdict")
        assert page.locator("script, i").count() == 0
        assert all(name in page.inner_text("body") for name in AWKWARD_NAMES[:3])
        assert AWKWARD_NAMES[1] in page.locator("svg").first.text_content()
        boxes = [figure.bounding_box() for figure in page.locator("figure > svg").all()]
        assert len(boxes) == 2 + 2 + 1 + 4 + 3
        assert min(box["height"] for box in boxes) > 200
        page.set_viewport_size({"width": 420, "height": 800})
        assert page.evaluate("document.documentElement.scrollWidth") <= 420
