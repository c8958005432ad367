import html
import os
import re
import shutil

import numpy as np
import pytest
from matplotlib.figure import Figure

import jaxred
from jaxred.cli.main import main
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
        assert AWKWARD_NAMES[1] in "".join(page.locator("svg").all_text_contents())
        assert page.locator("h2").first.inner_text().startswith("The worst response")
        boxes = [figure.bounding_box() for figure in page.locator("figure > svg").all()]
        assert len(boxes) == 2 + 2 + 1 + 4 + 3
        assert min(box["height"] for box in boxes) > 200
        page.set_viewport_size({"width": 420, "height": 800})
        assert page.evaluate("document.documentElement.scrollWidth") <= 420


def test_a_circuit_gets_its_elements_and_its_impedance(tmp_path):
    system = jaxred.example("stack:4")
    result = jaxred.reduce(system, order=6, structure="reciprocal", loss="step", iterations=20)
    jaxred.write_report(result, tmp_path / "report.html")
    page = (tmp_path / "report.html").read_text("utf-8")
    table = page.partition("Resistances and capacities")[2].partition("</table>")[0]
    rows = [re.findall(r"<td[^>]*>(.*?)</td>", x) for x in table.split("<tr>")]
    capacities = [float(cells[1]) for cells in rows if cells]
    assert capacities == pytest.approx(result.capacities, rel=1e-4)
    # The response from the first port to the second is also that from the second to the first.
    assert len({*re.findall(r"Step from \w+ to \w+", page)}) == 3
    ax = jaxred.plots.impedance(result)
    assert (ax.get_xscale(), ax.get_yscale()) == ("log", "log")
    times, drawn = ax.lines[0].get_data()
    own = [jaxred.simulate(system, [0, times[-1]], u)[-1] @ u for u in np.eye(2)]
    assert min(abs(drawn[-1] / x - 1) for x in own) < 1e-6


def test_the_page_gives_the_version_the_command_and_the_units(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    times = np.geomspace(1, 1e4, 20)
    own = 1 - np.exp(-times / 100)
    columns = np.c_[times, own, 0.2 * own**2, own]
    header = "t [ms],Z_a_a [K/W],Z_a_b [K/W],Z_b_b [K/W]"
    np.savetxt("z z.csv", columns, delimiter=",", header=header, comments="")
    flags = ["--format", "step", "--order", "4", "--iterations", "9", "-o", "z.npz"]
    assert main(["reduce", "z z.csv", *flags, "--report", "z.html"]) == 0
    page = html.unescape((tmp_path / "z.html").read_text("utf-8"))
    assert f"jaxred {jaxred.__version__}" in page
    assert "jaxred reduce 'z z.csv' --format step --order 4" in page
    assert "Times are in s. Inputs are in W. Outputs are in K." in page
    ax = jaxred.plots.step_response(jaxred.load("z.npz"), Figure().subplots(), input=0, output=1)
    assert (ax.get_xlabel(), ax.get_ylabel()) == ("time [s]", "b [K per W]")
    assert_close(ax.lines[0].get_xydata(), np.c_[times / 1e3, 0.2 * own**2], 1e-12)


def test_the_probabilities_of_a_chain_are_drawn_on_a_logarithmic_axis():
    Q = np.array([[-1e-6, 1], [1e-6, -1]])
    result = jaxred.reduce(jaxred.System(Q, [1, 0], [0, 1], structure="stochastic"), order=2)
    ax = jaxred.plots.probabilities(result, Figure().subplots())
    times, drawn = ax.lines[0].get_data()
    assert ax.get_yscale() == "log"
    assert drawn == pytest.approx(-1e-6 * np.expm1(-times), rel=1e-4)
