import re
import shutil

import numpy as np
import pytest
from matplotlib.figure import Figure

from tests.core.selection.toys import collisions, events, write
from tests.runs import QUICK, cli, small_fileset, snapshot, undertrained
from vhbb_decorr import Analysis
from vhbb_decorr.report.figures import drawing as plates
from vhbb_decorr.report.figures import spectra, style
from vhbb_decorr.report.figures.naming import Naming
from vhbb_decorr.report.tables import summary

pytestmark = undertrained
MARKUP = '<img src=x onerror="document.title=1"> $\\x$ [red]'
FLAGS = ["--disable-background-networking", "--disable-component-update", "--disable-quic", "--disable-sync"]


@pytest.fixture(scope="module")
def browser():
    path = shutil.which("chromium") or shutil.which("chromium-browser") or shutil.which("google-chrome")
    if not path:
        pytest.skip("there is no Chromium on PATH")
    from playwright.sync_api import sync_playwright

    with sync_playwright() as playwright:
        yield playwright.chromium.launch(
            executable_path=path, args=[*FLAGS, "--host-resolver-rules=MAP * ~NOTFOUND"]
        )


def test_the_page_of_a_study_in_a_browser(reference, client, tmp_path, request):
    fileset = small_fileset(reference, WH="signal", Wbb=MARKUP, WZ="_hidden")
    fileset[MARKUP] = fileset.pop("Wbb")
    config = QUICK | {"fit": {"bootstrap": 20, "cuts": {"cuts_paper": "cuts_paper"}}}
    analysis = Analysis(tmp_path, config, scheduler=client.scheduler.address)
    analysis.run(fileset, name="<b>a & b", lam=0.001, report=False)
    table = analysis.scan(["mind"], [0, 5], repeats=1)
    papers = ["regions_cuts_paper", "information_against_step", "shapes_against_lambda"]
    papers += ["significance_against_flatness", "significance_against_lambda", "regions_scan"]
    papers += ["before_and_after", "score_distribution", "roc_curve", "input_importance"]
    for name in papers:
        assert (tmp_path / f"figures/{name}.pdf").read_bytes().startswith(b"%PDF")
    drawn = snapshot(tmp_path, "figures/*.p*")
    analysis.report()
    assert snapshot(tmp_path, "figures/*.p*") == drawn

    for width in (375, 1280):
        page = request.getfixturevalue("browser").new_page(viewport={"width": width, "height": 800})
        requests = []
        page.on("request", lambda sent, requests=requests: requests.append(sent.url))
        page.goto((tmp_path / "report.html").as_uri())
        assert [url for url in requests if not url.startswith("data:")] == [page.url]
        assert page.locator("#answer img").count() == 2 and page.locator("table:visible").count() == 1
        assert page.locator("img:visible").count() == 2
        tops = [page.locator(f"#{part}").bounding_box()["y"] for part in ("answer", "warnings", "comparison")]
        assert tops == sorted(tops) and page.locator("#answer img").first.bounding_box()["y"] < 400
        for fold in page.locator(".fold > summary").all():
            fold.click()
        assert page.evaluate("document.documentElement.scrollWidth") <= width
        assert page.evaluate("[...document.images].every(image => image.naturalWidth > 500)")
        assert all(page.locator(f"#{name} img").count() for name in papers)
        assert page.locator("b, img[src=x]").count() == 0
        assert MARKUP in page.inner_text("body")
        assert f"mind at λ = 5 reaches {table['asimov_significance'][1]:.2f}σ" in page.inner_text("#answer")
        assert "<b>a & b: " in page.inner_text("#warnings")
        assert "cabinetry" in page.inner_text("table >> nth=-1")

    (tmp_path / "figures/mine.png").touch()
    analysis.train(name="<b>a & b", seed=1)
    assert not (tmp_path / "report.html").exists()
    assert [path.name for path in tmp_path.glob("figures/*.p*")] == ["mine.png"]


def test_collision_data_are_not_trained_on_and_stay_blinded(reference, client, tmp_path):
    fileset = small_fileset(reference)
    tagged = {"tagging": "discriminant", "discriminant": "Jet_hadronFlavour", "working_point": 4.5}
    analysis = Analysis(tmp_path / "run", QUICK | {"selection": tagged}, scheduler=client.scheduler.address)
    without = analysis.run(fileset, report=False)["analyses"]["mind"]
    model = snapshot(analysis.directory, "models/mind/arrays.npz")

    fileset["Run2018"] = collisions(write(tmp_path / "data.root", events(0, 4000, genWeight=None)))
    blind = analysis.run(fileset)["analyses"]["mind"]
    assert snapshot(analysis.directory, "models/mind/arrays.npz") == model
    assert blind["asimov_significance"] == without["asimov_significance"]
    assert blind["blinded"] and blind["observed"] is None
    selected = (analysis.events()["process"] == "data").sum()
    text = re.sub(r"data:image[^\"]*", "", (analysis.directory / "report.html").read_text())
    assert selected > 500 and "<td>blinded</td>" in text

    output = cli("fit", analysis.directory, "--unblind").output
    assert "observed σ" in output
    assert not analysis.results()["analyses"]["mind"]["blinded"]
    assert analysis.fit()["analyses"]["mind"] == blind


def test_a_stack_shows_its_templates_and_says_when_the_overflow_is_scaled():
    processes = {"VH": [0, 1, 0], "A": [4, 2, 60], "B": [1, 3, 40]}
    region = {"variable": "mbb", "edges": [0, 10, 20, 30], "data": [7, None, 90]}
    region["processes"] = {
        name: {"values": values, "variances": values} for name, values in processes.items()
    }
    plate = spectra.stacked_regions("x", {"signal": "VH", "regions": {"r": region}}, "", Naming())
    axes = Figure().add_subplot()
    plate.draw(axes, plate.panels[0])
    drawn = {artist.get_gid(): artist for artist in axes.get_children()}
    assert "with overflow, ÷ 50" in [text.get_text() for text in axes.texts]
    for name, values in processes.items():
        top, _, bottom = drawn[name].get_data()
        np.testing.assert_allclose((top - bottom) * [1, 1, 50], values)
    top, _, bottom = drawn["MC stat."].get_data()
    np.testing.assert_allclose((top - bottom) / 2, [5**0.5, 6**0.5, 0.2])
    np.testing.assert_allclose(drawn["Data (window blinded)"].get_xydata(), [[5, 7], [25, 1.8]])


def test_the_bars_on_data_are_those_of_hist():
    from hist.intervals import poisson_interval

    counts = np.array([0.0, 1, 7, 1000])
    np.testing.assert_allclose(style.poisson_bars(counts), poisson_interval(counts))


def test_a_stream_that_another_holds_wholly_does_not_give_their_count_away():
    cutflow = {"a": {"all": 900, "cut": 90, "distinct": 90}, "b": {"all": 900, "cut": 90, "distinct": 0}}
    rows = summary.cutflow_table(cutflow, {"a", "b"}).rows
    assert rows == [["all", "900", "900"], ["cut", "blinded", "blinded"], ["distinct", "blinded", "blinded"]]


@pytest.mark.parametrize(("unit", "label"), [(1, "m"), (1e3, "m / $10^{3}$"), (1e-9, "m / $10^{-9}$")])
def test_the_power_of_ten_of_an_axis_stands_in_its_label_and_never_on_top_of_it(unit, label):
    def draw(frame, edges):
        for axes in frame, frame.inset_axes((0, 0, 1, 0.3)):
            axes.set(xlim=edges, xlabel="m")

    frame = plates._figure(plates.Plate("", "", draw, [[50 * unit, 200 * unit]])).axes[0]
    frame.figure.draw_without_rendering()
    for axes in frame, *frame.child_axes:
        assert axes.get_xlabel() == label and not axes.xaxis.get_offset_text().get_text()
        assert "200" in [tick.get_text() for tick in axes.get_xticklabels()]


def test_a_process_has_one_colour_whichever_others_a_figure_shows():
    naming = Naming(simulated=["qcd", "sig", "top"])
    templates, from_data = (naming.colours(["sig", "top", other], "sig") for other in ("qcd", "background"))
    assert templates["top"] == from_data["top"]
    assert from_data["background"] not in templates.values()
