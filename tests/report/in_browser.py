"""Reports in a real browser, with no network. `make browser-test` runs this file."""

import os
import re
import shutil
from datetime import datetime
from pathlib import Path

import numpy as np
import pytest
from helpers import box, cli, write
from playwright.sync_api import sync_playwright

pytestmark = pytest.mark.usefixtures("here")
MARKUP = '</script><img src=x onerror="document.title=1"><b>&amp; {{ 7*7 }} $a$ %{x} \''
UNITS = {"x": "m", "t": "s", "u": "mg/L"}
# At a Courant number of 1, upwind gives sin(2 pi (x - t)) exactly.
WAVE = {"speed": 1, "scheme": "upwind", "cfl": 1, "frames": 10, "units": UNITS}
PHONE = {"viewport": {"width": 390, "height": 800}, "has_touch": True, "is_mobile": True}
FIGURE = "document.querySelector('.figure')"


@pytest.fixture(scope="module")
def browser():
    names = [os.environ.get("CHROMIUM", "chromium"), "chromium-browser", "google-chrome"]
    program = next(filter(None, map(shutil.which, names)), None)
    assert program, "install Chromium, or name a browser of its family in CHROMIUM"
    with sync_playwright() as playwright:
        # Left to itself, the browser would look up its maker's hosts as it starts.
        silent = ["--host-resolver-rules=MAP * ~NOTFOUND", "--disable-quic"]
        yield playwright.chromium.launch(executable_path=program, args=silent)


@pytest.fixture
def visit(browser):
    """Opens a report. A console message, or a request for anything but a page, fails the test."""
    contexts, errors = [], []

    def check(request):
        is_page = request.is_navigation_request() and request.url.startswith("file:")
        errors.extend([] if is_page or request.url.startswith("data:") else [request.url])

    def opened(path="results/a/report.html", **options):
        contexts.append(browser.new_context(offline=True, **options))
        page = contexts[-1].new_page()
        page.set_default_timeout(10_000)
        page.on("console", lambda message: errors.append(message.text))
        page.on("pageerror", lambda error: errors.append(str(error)))
        page.on("request", check)
        page.goto(Path(path).resolve().as_uri())
        if page.locator(".picture:visible").count():
            page.wait_for_selector(".xtick text")
        return page

    yield opened
    for context in contexts:
        context.close()
    assert errors == []


def run(status=0, **keys):
    cli("run", write("a.toml", formats=["html"], **keys), status=status)


def readout(page):
    pairs = re.findall(r"([\w-]+) = (-?[\d.]+(?:e[-+]\d+)?)", page.inner_text(".readout"))
    return {name: float(value) for name, value in pairs}


def pixel(page, across, up):
    """The position on the screen of these fractions of the plot area."""
    page.locator(".plot").scroll_into_view_if_needed()
    area = page.locator(".nsewdrag").bounding_box()
    return area["x"] + across * area["width"], area["y"] + (1 - up) * area["height"]


def point(page, across, up):
    page.mouse.move(*pixel(page, across, up))
    return readout(page)


def drawn(page, key, trace=0):
    """An array of a trace, as Plotly holds it."""
    return np.array(page.evaluate(f"{FIGURE}.data[{trace}].{key}"))


def choose(page, label, option):
    page.locator("label", has_text=label).locator("select").select_option(label=option)


def texts(page, selector):
    return page.locator(selector).all_text_contents()


def is_too_wide(page):
    return page.evaluate("document.documentElement.scrollWidth") > page.viewport_size["width"]


def test_the_picture_and_the_readout_agree_at_each_time_and_after_back_and_forward(visit):
    run(**WAVE)
    shutil.copy("results/a/report.html", "alone.html")
    Path("other.html").write_text("<!DOCTYPE html><title>Another page</title>")
    page = visit("other.html")
    page.goto(Path("alone.html").resolve().as_uri())

    def check_agreement():
        page.wait_for_selector(".xtick text")
        time = int(page.input_value(".time")) / 10
        moment = page.get_attribute(".time", "aria-valuetext")
        assert page.inner_text(".moment") == moment == f"t = {time:g} s"
        wave = np.sin(2 * np.pi * (drawn(page, "x") - time))
        np.testing.assert_allclose(drawn(page, "y"), wave, atol=1e-6)
        read = point(page, 0.41, 0.5)  # The axis begins half a cell before x = 0.
        assert read["x"] == 0.4
        expected = np.sin(2 * np.pi * (read["x"] - time))
        assert [read["u"], read["exact"]] == pytest.approx([expected] * 2, abs=1e-6)

    for frame in "073":
        page.fill(".time", frame)
        check_agreement()
    page.go_back()
    page.go_forward()
    check_agreement()
    # A browser that restores the slider sends no input event, only this one.
    page.evaluate("document.querySelector('.time').value = 2; dispatchEvent(new Event('pageshow'))")
    check_agreement()
    page.click(".play")
    page.locator(".moment", has_text="t = 0.4 s").wait_for()


def test_a_phone_reads_values_by_touch_and_keyboard_and_has_a_dark_theme(visit):
    label = "the concentration of dissolved tetrachloroethylene in the upper aquifer " * 2
    keys = {"initial": {"u": "1e-7*sin(2*pi*x)", "w": 1}, "plot": {"labels": {"u": label}}}
    run(**WAVE | keys)
    page = visit(color_scheme="dark", **PHONE)
    page.touchscreen.tap(*pixel(page, 0.61, 0.5))
    start = readout(page)["x"]
    assert start == 0.6
    page.focus(".plot")
    page.keyboard.press("ArrowRight")
    page.keyboard.press("Shift+ArrowLeft")
    read = readout(page)
    assert read["x"] == pytest.approx(start - 9 * 0.02)
    assert read["u"] == pytest.approx(1e-7 * np.sin(2 * np.pi * read["x"]), rel=1e-5)
    page.focus(".time")
    page.keyboard.press("ArrowLeft")
    assert page.get_attribute(".time", "aria-valuetext") == "t = 0.9 s"

    assert not is_too_wide(page) and page.locator(".time").bounding_box()["width"] > 140
    heights = "elements => elements.map((element) => element.getBoundingClientRect().height)"
    assert min(page.locator(".xtick text, .ytick text, .xtitle").evaluate_all(heights)) >= 11
    assert page.evaluate("[...document.images].every((i) => i.width > 0.55 * i.naturalWidth)")
    lines = page.locator(".number").evaluate_all("all => all.map((n) => n.getClientRects().length)")
    assert len(lines) > 2 and set(lines) == {1}

    def brightness(selector):
        colour = page.locator(selector).first.evaluate("e => getComputedStyle(e).backgroundColor")
        return max(map(int, re.findall(r"\d+", colour)[:3]))

    assert brightness("body") < 50 and brightness(".main-svg") < 50
    page.emulate_media(media="print")
    assert brightness("body") == 255


def test_a_fine_map_keeps_its_peaks_and_shows_its_features_in_utm_coordinates(visit):
    spikes = "47.5*(abs(x - 500137) + abs(y - 5400211) < 0.5)"
    spikes += " + 19*(abs(x - 500301) + abs(y - 5400210) < 0.5)"
    keys = {"x": [500000, 500400], "y": [5400000, 5400400], "dx": 1, "all": "wall"}
    keys |= {"u": spikes, "probes": {"school": [500100, 5400100]}, "thresholds": {"u": 5}}
    run(sections={"fence": {"x": 500350}}, sampling="point", diffusion=1e-30, **keys)
    page = visit()
    assert "max 47.5 at" in page.inner_text("main")
    assert readout(page) == {"x": 500137, "y": 5400211, "u": 47.5}
    assert drawn(page, "z").size < 401**2 / 2
    assert sorted(drawn(page, "z", 1).ravel().round(4))[-3:] == [0, 19, 47.5]
    ticks = texts(page, ".ytick text")
    assert len(set(ticks)) > 2 and all(re.fullmatch(r"5400\d{3}", tick) for tick in ticks)
    assert sorted(texts(page, ".annotation-text")) == ["fence", "school"]
    assert texts(page, ".legend > span") == ["section", "▲probe", "threshold 5"]
    assert page.locator(".contourlevel path").count() == 2  # one around each spike


def test_a_well_is_marked_and_a_map_shows_the_value_under_the_pointer(visit):
    keys = {"flow": {"conductivity": 1, "left": {"head": 1}, "right": {"head": 0}}, "end": 1e-9}
    keys |= {"well": [{"name": "W1", "at": [0.3, 0.6], "rate": -0.1}], "all": "outflow"}
    run(
        initial={"a": "x + 10*y", "b": "1e-60*x*y"},
        cells=[12, 7],
        points="centres",
        **keys | box(2),
    )
    page = visit()
    assert "●pumping well" in texts(page, ".legend > span")
    page.locator(".plot").scroll_into_view_if_needed()
    well = page.locator(".scatterlayer .point").bounding_box()
    centre = well["x"] + well["width"] / 2, well["y"] + well["height"] / 2
    assert centre == pytest.approx(pixel(page, 0.3, 0.6), abs=2)
    read = point(page, 0.62, 0.8)
    assert (read["x"], read["y"]) == pytest.approx((7.5 / 12, 5.5 / 7), abs=1e-5)
    assert read["a"] == pytest.approx(read["x"] + 10 * read["y"], rel=1e-5)
    choose(page, "Field", "b")
    assert readout(page)["b"] == pytest.approx(1e-60 * read["x"] * read["y"], rel=1e-5, abs=0)


def test_a_3d_run_opens_on_the_slice_of_its_probes_and_fits_a_small_laptop(visit):
    keys = {"u": "x + 10*y + 100*z", "all": "wall", "probes": {"p": [0.5, 0.5, 0.25]}}
    run(cells=4, diffusion=1e-30, **keys | box(3))
    page = visit(viewport={"width": 1366, "height": 650})
    assert page.inner_text(".caption") == "u at z = 0.25" and texts(page, ".annotation-text") == [
        "p"
    ]
    read = point(page, 0.5, 0.75)
    assert read == pytest.approx({"x": 0.5, "y": 0.75, "u": 0.5 + 7.5 + 25})
    controls, values = (page.locator(part).bounding_box() for part in (".controls", ".readout"))
    assert values["y"] + values["height"] - controls["y"] < 650


def test_time_axes_show_dates_in_the_clock_time_of_the_case(visit):
    time = {"start": datetime(2024, 6, 1, 8), "end": 48, "dt": 0.48}
    keys = {"units": {"x": "m", "t": "h", "u": "mg/L"}, "plot": {"units": {"u": "g/L"}}}
    run(end=None, time=time, speed="1/24", scheme="upwind", probes={"p": 0.5}, **keys)
    page = visit(timezone_id="America/Los_Angeles")
    assert page.inner_text(".moment") == "t = 48 h (2024-06-03 08:00)"
    choose(page, "View", "time series at the probes")
    assert "Jun 2" in " ".join(texts(page, ".xtick text"))
    read = point(page, 0.13, 0.5)
    assert "t = 6.24 h (2024-06-01 14:14:24)" in page.inner_text(".readout")
    assert read["p"] == pytest.approx(1e-3 * np.sin(2 * np.pi * (0.5 - 6.24 / 24)), rel=1e-5)


def test_markup_stays_text_and_the_page_prints_and_needs_no_script(visit):
    name = "<b>$a$%{x}&lt;"
    keys = {"title": MARKUP, "units": {"u": MARKUP}, "probes": {name: [0.5, 0.5]}}
    keys |= {"plot": {"labels": {"x": name}}, "answers": {MARKUP: "fields.u.max"}}
    run(speed=[1, 0], cells=8, **keys | box(2))
    page = visit()
    assert page.title() == page.inner_text("h1") == page.inner_text(".answers dt") == MARKUP
    assert page.locator("b, img[src=x]").count() == 0
    assert MARKUP in page.inner_text(".readout") and MARKUP in page.inner_text(".caption")
    assert texts(page, ".xtitle, .annotation-text") == [name, name]

    page = visit(java_script_enabled=False)
    order = ["Answers", "Figures", "Checks", "Inputs", "Method"]
    assert [title for title in texts(page, "h2") if title in order] == order
    assert page.is_visible(".answers") and page.is_visible("img") and not page.is_visible(".plot")
    page.emulate_media(media="print")
    page.set_viewport_size({"width": 670, "height": 1000})  # A4, within its margins
    assert not is_too_wide(page) and not page.is_visible(".interactive")
    assert 1 <= len(re.findall(rb"/Type /Page\b", page.pdf(format="A4"))) <= 4


def test_a_run_that_blew_up_says_so_first(visit):
    run(status=1, **WAVE | {"cfl": 3, "end": 100})
    page = visit()
    assert "blew up" in page.inner_text(".verdict.bad")
    assert abs(point(page, 0.5, 0.5)["u"]) > 1e100


def test_a_sweep_has_a_control_for_each_key_and_counts_the_members_that_blew_up(visit):
    sweep = {"equation.speed": [1, -1], "time.cfl": [1, 5]}
    run(sweep=sweep, allow_unstable=True, title="Waves", **WAVE | {"end": 10.2})
    page = visit()
    verdict = page.inner_text(".verdict.bad")
    assert "2 of 4 cannot be trusted" in verdict and "passed" not in verdict
    assert texts(page, "tr.bad td:first-child") == ["speed=1, cfl=5", "speed=-1, cfl=5"]
    for speed in (1, -1):
        choose(page, "equation.speed", str(speed))
        wave = np.sin(2 * np.pi * (drawn(page, "x") - speed * 10.2))
        np.testing.assert_allclose(drawn(page, "y"), wave, atol=1e-6)
    choose(page, "time.cfl", "5")
    assert "blew up" in page.inner_text(".status.bad")
    page.click(".status a")
    assert page.title() == "Waves (speed=-1, cfl=5)"
    page.click("a[rel=up]")
    assert page.title() == "Waves"


def test_a_sweep_in_3d_shows_a_slice_and_the_probes_of_each_member(visit):
    keys = {"u": "a*(1 + z)", "parameters": {"a": 1}, "sweep": {"parameters.a": [1, 3]}}
    run(cells=2, all="wall", diffusion=1e-30, probes={"p": [0.5, 0.5, 1]}, **keys | box(3))
    page = visit()
    choose(page, "parameters.a", "3")
    assert page.inner_text(".caption") == "u at z = 1" and readout(page)["u"] == 6
    assert texts(page, ".annotation-text") == ["p"]
    choose(page, "View", "time series at the probes")
    np.testing.assert_allclose(drawn(page, "y"), 6)


def test_a_comparison_shows_every_scheme_and_the_caveats_on_peaks(visit):
    schemes = ["upwind", "lax-wendroff", "beam-warming", "lax-friedrichs", "weno5", "downwind"]
    keys = {"speed": 1, "end": 0.1, "cfl": 0.5, "probes": {"p": 0.5}, "allow_unstable": True}
    cli("compare", write("a.toml", formats=["html"], **keys), "--schemes", ",".join(schemes))
    page = visit(**PHONE)
    assert "1 of 6 cannot be trusted" in page.inner_text(".verdict.bad")
    entries = page.locator(".readout > span:has(.stroke)")
    assert [text.split()[0] for text in entries.all_inner_texts()] == [*schemes, "exact"]
    assert all(e.bounding_box()["x"] + e.bounding_box()["width"] <= 390 for e in entries.all())
    # At x = 0.5 the wave rises until t = 0.25, so each peak is cut short by the end of the run.
    peaks = page.locator("table", has_text="peak time")
    assert [text[-1] for text in peaks.locator("td:nth-child(3)").all_inner_texts()] == ["*"] * 6
    assert "(unstable)" in peaks.locator("tr.bad").inner_text()
    assert "a higher value may come later" in page.inner_text("main")


def test_runs_that_end_at_different_times_each_name_their_time(visit):
    for name, end in (("short", 0.2), ("long", 1)):
        cli("run", write(f"{name}.toml", formats=["npz"], **WAVE | {"end": end}), "--out", name)
    cli("plot", "short", "long", "--set", "output.formats=[html]")
    page = visit("results/plot/report.html")
    assert texts(page, "td:first-child")[:2] == ["short, t = 0.2 s", "long, t = 1 s"]
    assert page.inner_text(".moment") == "different times"
    assert re.search(r"short \[t = 0.2 s].*long \[t = 1 s]", page.inner_text(".readout"), re.S)
    page.fill(".time", "1")
    assert page.inner_text(".moment") == "t = 0.1 s" and "[" not in page.inner_text(".readout")


def test_a_convergence_study_counts_the_levels_that_are_unstable(visit):
    keys = {"speed": 1, "scheme": "upwind", "cfl": 1.5, "allow_unstable": True}
    path = write("a.toml", formats=["html"], units=UNITS, **keys)
    cli("convergence", path, "--cells", "10,40", "--refine", "as-given")
    page = visit()
    assert "2 of 2 runs cannot be trusted" in page.inner_text(".verdict.bad")
    assert texts(page, "tr.bad td:first-child") == ["10!", "40!"]
