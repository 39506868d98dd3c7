import os
import re
import shutil
import subprocess

import numpy as np
import pytest
from lifelines import KaplanMeierFitter
from matplotlib import pyplot

import jaxcure as jc


@pytest.fixture(autouse=True)
def close_figures():
    yield
    pyplot.close("all")


def test_survival_plot_shows_the_data_and_the_numbers_at_risk(mixture_fit, melanoma):
    ax, ulcerated = mixture_fit.plot_survival("ulcer"), melanoma[melanoma["ulcer"] == 1]
    times, heights = [line for line in ax.lines if line.get_drawstyle() == "steps-post"][1].get_data()
    np.testing.assert_allclose(
        heights, KaplanMeierFitter().fit(ulcerated["years"], ulcerated["event"]).survival_function_at_times(times)
    )
    texts = [text.get_text() for text in ax.texts]
    assert texts[-10:-1] == ["1", *(str((ulcerated["years"] >= t).sum()) for t in range(0, 16, 2))]


def test_forest_and_cure_fraction_plots_show_the_fit(mixture_fit):
    np.testing.assert_allclose(mixture_fit.plot_forest("beta").lines[-1].get_xdata(), mixture_fit.summary()["mean"][:3])
    without, with_ulcer = mixture_fit.plot_cure_fraction("ulcer").lines[0].get_ydata()
    contrast = mixture_fit.cure_fraction(average=True, contrast={"ulcer": (0, 1)})["mean"].item()
    assert without - with_ulcer == pytest.approx(contrast, abs=0.01)  # the plot averages over 60 of the rows


@pytest.mark.parametrize("kind", ["trace", "density", "autocorrelation", "pairs"])
def test_arviz_plots_are_figures(count_fit, kind):
    assert sum(ax.has_data() for ax in getattr(count_fit, f"plot_{kind}")().axes) >= 3


def test_labels_stay_text_in_legends_and_titles(melanoma):
    data = melanoma.assign(g=np.where(melanoma["ulcer"], "$9 (5%) to $20 or a good deal more", "_other"))
    fit = jc.CureModel("Surv(years, event) ~ g - 1", "poisson", "exponential").fit(data, progress=False)
    assert len(fit.plot_survival("g").get_legend().get_texts()) == 2
    fit.plot_trace().canvas.draw()


def test_users_text_is_escaped_and_failure_comes_first(tmp_path):
    data = {"y": [0, 2, 1, 5], "<b>$x^$": ["<script>", "$a_$", "<script>", "$a_$"]}
    with pytest.warns(jc.ConvergenceWarning):
        jc.GLM("y ~ `<b>$x^$`", "poisson").fit(data, draws=50, progress=False).report(tmp_path / "r.html")
    page = (tmp_path / "r.html").read_text("utf-8")
    assert "<script>" not in page
    assert "<b>" not in page
    assert "&lt;script&gt;" in page
    assert "double_prior" in page
    assert "NOT converged" in re.search("<h2>(.*?)</h2>", page)[1]


# Put the report in a frame of each width, and ask the browser what it made of it.
PROBE = """<body><script>
for (const width of [1200, 360]) {
  const frame = Object.assign(document.createElement("iframe"), {width, src: "report.html"});
  frame.onload = () => {
    const page = frame.contentDocument, root = page.documentElement;
    const shown = [...page.images].filter(image => image.naturalWidth > 0).length;
    const fits = root.scrollWidth <= root.clientWidth, verdict = page.querySelector("h2").textContent;
    document.body.append(`[${width} ${fits} ${shown} ${verdict}]`);
  };
  document.body.append(frame);
}</script>"""


@pytest.mark.skipif(not shutil.which("chromium") and "CI" not in os.environ, reason="needs chromium on PATH")
@pytest.mark.parametrize("verdict", ["The fit has converged", "Which is best"])
def test_report_opens_in_a_browser_at_desktop_and_phone_width(mixture_fit, tmp_path, verdict):
    result = mixture_fit
    if verdict == "Which is best":
        states = jc.multistate({("alive", "dead"): mixture_fit}).at(thickness=2)
        strategies = {
            "usual": jc.Strategy(states.at(ulcer=1)),
            "new" * 20: jc.Strategy(states.at(ulcer=0), upfront=1e5),
        }
        result = jc.cost_effectiveness(strategies, {"alive": 0.8}, 20)
    result.report(tmp_path / "report.html")
    page = (tmp_path / "report.html").read_text("utf-8")
    assert not re.search(r'(src|href)="(?!data:)', page)
    (tmp_path / "probe.html").write_text(PROBE)
    flags = (
        "headless disable-gpu disable-quic no-first-run disable-background-networking disable-component-update "
        "disable-sync"
    )
    flags += " allow-file-access-from-files dump-dom" + " no-sandbox" * (hasattr(os, "geteuid") and os.geteuid() == 0)
    command = ["chromium", *(f"--{flag}" for flag in flags.split()), f"--user-data-dir={tmp_path / 'profile'}"]
    shown = subprocess.run(
        [*command, (tmp_path / "probe.html").as_uri()], capture_output=True, text=True, timeout=120, check=True
    ).stdout
    for width in (1200, 360):
        assert f"[{width} true {page.count('<img')} {verdict}]" in shown
