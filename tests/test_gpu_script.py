"""The scripts for a device run with no ArviZ, and their check can fail."""

import json
import subprocess
import sys
from pathlib import Path

import pytest

SCRIPTS = Path(__file__).parents[1] / "scripts"


def output_without_arviz(script, arguments, folder):
    code = f"""
import runpy, sys
sys.modules["arviz"], sys.argv[1:] = None, {arguments!r}
sys.path.insert(0, {str(SCRIPTS)!r})
runpy.run_module({script!r}, run_name="__main__")
"""
    done = subprocess.run([sys.executable, "-c", code], capture_output=True, text=True, cwd=folder, check=False)
    assert done.returncode == 0, done.stdout + done.stderr
    return done.stdout


def test_checks_run_by_name(tmp_path):
    output = output_without_arviz("gpu", ["NumPyro model, by auto", "regression, by iwls"], tmp_path)
    assert "2 of 2 posteriors agree" in output


@pytest.mark.long
def test_the_timings_run_when_they_are_shrunk(tmp_path):
    output = output_without_arviz("gpu_speed", ["--shrink", "1000"], tmp_path)
    assert output.count("fits a second") == 2 and "a restricted mean over 10 rows" in output


def test_a_posterior_that_is_a_third_of_its_spread_away_fails(monkeypatch):
    monkeypatch.syspath_prepend(SCRIPTS)
    import gpu

    name, label = "Poisson regression", "beta[bidprem]"
    draws, reference = gpu.draws_of(name, gpu.fit_of(name)), json.loads(gpu.REFERENCE.read_text())
    assert set(reference) == set(gpu.MODELS)
    stored = reference[name]
    assert gpu.largest_gap(draws, stored) < gpu.MOST_ERRORS
    stored[label]["quantiles"] = [q + draws[label].std() / 3 for q in stored[label]["quantiles"]]
    assert gpu.largest_gap(draws, stored) > gpu.MOST_ERRORS
