"""The code in the README and the manual runs, and prints what the page shows.

A `text` block is the output of the Python before it. Blocks marked `py` need a cluster, and are only compiled.
"""

import io
import pkgutil
import re
import shlex
from contextlib import redirect_stdout
from itertools import zip_longest
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from matplotlib import pyplot
from scipy import special, stats

import jaxcure
from jaxcure.cli import main
from jaxcure.diagnostics._arviz import _is_old
from jaxcure.results import _note_kinds
from tests.oracle import Z, assert_follows, z_score

ROOT = Path(__file__).parents[1]
SOURCE = (ROOT / "jaxcure").resolve()
PAGES = [ROOT / "README.md", ROOT / "CHANGELOG.md", *sorted((ROOT / "docs").glob("*.md"))]
WITH_ANSWERS = ("own-samplers", "extrapolation")  # these pages have tests of their own
# In posterior standard deviations. An end of a 95% HPD interval is the noisiest figure of a table: at an ESS of 2,000,
# its Monte Carlo error is about 0.08. Another JAX or another machine may give other draws than the page's.
LEEWAY = Z * 0.08


def blocks(page, language):
    return re.findall(rf"^```{language}\n(.*?)^```", page.read_text("utf-8"), re.DOTALL | re.MULTILINE)


def differing_lines(shown, printed):
    """Words must be equal, and so must numbers, but for the Monte Carlo error in a table of posterior summaries.

    A shown line that ends in ... gives only its beginning.
    """
    found, sd_ends_at = [], None
    for wanted, got in zip_longest(shown.splitlines(), printed.splitlines(), fillvalue=""):
        if wanted.endswith("..."):
            agrees = got.startswith(wanted.removesuffix("..."))
        elif " sd " in wanted or sd_ends_at is None:
            agrees = wanted.split() == got.split()
            sd_ends_at = wanted.index(" sd ") + 3 if " sd " in wanted else None
        else:
            leeway = LEEWAY * float(wanted[:sd_ends_at].split()[-1])
            agrees = all(are_close(*pair, leeway) for pair in zip_longest(wanted.split(), got.split(), fillvalue=""))
        found += [] if agrees else [(wanted, got)]
    return found


def are_close(wanted, got, leeway):
    if not all(re.fullmatch(r"-?\d+\.\d+", word) for word in (wanted, got)):
        return wanted == got
    return abs(float(wanted) - float(got)) <= leeway + 10.0 ** -len(wanted.partition(".")[2])


@pytest.mark.parametrize(
    ("printed", "agrees"),
    [
        ("True\n  arm mean sd high\n0 1 0.66 0.1 0.9", True),
        ("True\n  arm mean sd high\n0 1 0.70 0.10 0.87", False),
        ("True\n  arm mean sd high\n0 2 0.64 0.10 0.87", False),
        ("False\n  arm mean sd high\n0 1 0.64 0.10 0.87", False),
        ("True\n  arm mean sd high", False),
    ],
)
def test_output_may_differ_only_by_monte_carlo_error(printed, agrees):
    shown = "True\n   arm  mean    sd  high\n0    1  0.64  0.10  0.87"
    assert (not differing_lines(shown, printed)) == agrees


def run(page):
    names, printed = {}, None
    for language, text in re.findall(r"^```(\w*)\n(.*?)^```", page.read_text("utf-8"), re.DOTALL | re.MULTILINE):
        if language == "python":
            with redirect_stdout(printed := io.StringIO()):
                exec(compile(text, page.name, "exec"), names)
        elif language == "text":
            assert differing_lines(text, printed.getvalue()) == [], printed.getvalue()
    pyplot.close("all")
    return names


@pytest.mark.filterwarnings("error::jaxcure.ConvergenceWarning")
@pytest.mark.parametrize(
    "page",
    [
        pytest.param(page, marks=[pytest.mark.as_user] if page.stem == "README" else [])
        for page in PAGES
        if page.stem not in WITH_ANSWERS and re.search("```(py|sh)", page.read_text("utf-8"))
    ],
    ids=lambda page: page.stem,
)
@pytest.mark.long
def test_page_runs(page, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    run(page)
    for code in blocks(page, "py"):
        compile(code, page.name, "exec")
    for line in "".join(blocks(page, "sh")).splitlines():
        assert not line.startswith("jaxcure ") or main(shlex.split(line)[1:]) == 0
    for study in blocks(page, "toml"):
        Path("study.toml").write_text(study)
        command = "experiment" if "[scenarios" in study else "decide" if "[strategies" in study else "coverage"
        assert main([command, "study.toml"]) == 0


def leads_somewhere(folder, link):
    path, _, anchor = link.partition("#")
    target = (folder / path).resolve()
    if target.is_relative_to(SOURCE):
        # scripts/check_package.sh removes the source folder, so look in the package that is imported.
        target = Path(jaxcure.__file__).parent / target.relative_to(SOURCE)
    if not (anchor and target.exists()):
        return target.exists()
    headings = re.findall(r"^#+ (.*)", target.read_text("utf-8"), re.MULTILINE)
    return anchor in [re.sub(r"[^\w -]", "", heading).lower().replace(" ", "-") for heading in headings]


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.stem)
def test_links_lead_to_a_file_and_a_heading(page):
    links = re.findall(r"\]\((?!http)([^)]+)\)", page.read_text("utf-8"))
    whole = [page.name + link if link.startswith("#") else link for link in links]
    assert [link for link in whole if not leads_somewhere(page.parent, link)] == []


def test_each_kind_of_note_points_to_its_own_page():
    pages = [kind.page for kind in vars(_note_kinds).values() if isinstance(kind, _note_kinds.NoteKind)]
    assert len(set(pages)) == len(pages) > 1 and all(leads_somewhere(ROOT, page) for page in pages)


def test_the_outside_names_that_the_prose_gives_exist():
    text = "".join(page.read_text("utf-8") for page in PAGES)
    modules = {"jnp": "jax.numpy", "np": "numpy", "pd": "pandas", "dist": "numpyro.distributions"}
    found = re.findall(r"`(jax|jnp|np|pd|dist|numpyro|blackjax|dask|scipy)(\.[\w.]+)", text)
    names = {modules.get(module, module) + rest for module, rest in found}
    place = 1 if _is_old() else 0
    names |= {
        f"arviz.{pair[place] or pair[0]}" for pair in re.findall(r"ArviZ's `(\w+)`(?: \w+ \(`(\w+)` before)?", text)
    }
    assert len(names) > 5
    for name in names:
        assert pkgutil.resolve_name(name) is not None, name


@pytest.mark.long
def test_the_tutorials_samplers_give_the_exact_answers():
    names = run(ROOT / "docs" / "own-samplers.md")

    a, b = np.meshgrid(np.linspace(-4, 8, 601), np.linspace(0.01, 50, 1001))
    chances = special.expit(a[..., None] + b[..., None] * names["dose"])
    mass = stats.binom.pmf(names["deaths"], 5, chances).prod(-1)
    mass *= stats.multivariate_normal([0, 10], [[4, 10], [10, 100]]).pdf(np.stack([a, b], -1))
    for dose in (-0.2, -0.1, 0.0):
        assert abs(z_score(names["ld50"] < dose, np.average(-a / b < dose, weights=mass))) < Z
    assert float(names["az"].rhat(names["bioassay"], method="split")["b"].max()) < 1.01

    gamma = np.linspace(0.5, 3, 2001)  # theta integrates out
    for prior, gap in zip((8, 16, 32, 64, 128), names["gaps"], strict=True):
        weights = special.softmax((prior + 304) * np.log(gamma) - prior * gamma - 361 * np.log(59 + 218 * gamma))
        assert abs(z_score(gap, weights @ ((gamma - 1) * 361 / (59 + 218 * gamma)))) < Z

    assert_follows(names["censored"].posterior["rate"], stats.gamma(4, scale=1 / 31))
    assert names["fit"].converged


@pytest.mark.long
@pytest.mark.filterwarnings("error::jaxcure.ConvergenceWarning")
def test_a_published_curve_gives_the_gain_that_the_trials_own_rows_do(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    names, colon = run(ROOT / "docs" / "extrapolation.md"), jaxcure.datasets.load("colon_states").query("rx != 'Lev'")
    trial, fits = {"arm": np.where(colon["rx"] == "Obs", "control", "treated"), "age": 60}, []
    outcomes = [(colon["years"], colon["event"] | colon["died"]), (colon["last_years"], colon["died"])]
    for (time, event), counts in zip(outcomes, names["registry"].values(), strict=True):
        rows = trial | {"time": np.minimum(time, 3), "event": event * (time <= 3)}
        fits.append(names["model"].fit(rows, external=counts | {"arm": "control", "age": 60}))
    options = names["qalys"] | {"contrast": {"arm": ("treated", "control")}, "waning": names["waning"]}
    true, rebuilt = jaxcure.partitioned(*fits).time_in({"age": [60]}, **options).iloc[0], names["gained"].iloc[0]
    assert rebuilt["mean"] == pytest.approx(true["mean"], abs=true["sd"] / 3)  # the heights have only two decimals

    # The same steps, as the commands of the manual.
    arms, (commands,) = names["published"]["overall"], blocks(ROOT / "docs" / "command-line.md", "console")
    for file, column, part, step in (("curves.csv", "survival", 0, 0.25), ("at-risk.csv", "n", 1, 1)):
        lines = [(arm, i * step, value) for arm, own in arms.items() for i, value in enumerate(own[part])]
        pd.DataFrame(lines, columns=["arm", "time", column]).to_csv(file, index=False)
    pd.DataFrame(names["registry"]["overall"] | {"arm": "control"}).to_csv("registry.csv", index=False)
    jaxcure.CureModel("Surv(time, event) ~ arm", "bernoulli", "weibull").fit(fits[0].data).save("free.nc")
    for line in commands.splitlines():
        assert main(shlex.split(line)[1:]) == 0
