"""The script that checks a device runs with no ArviZ, and its check can fail."""

import json
import subprocess
import sys
from pathlib import Path

SCRIPTS = Path(__file__).parents[1] / "scripts"


def test_its_small_form_runs_without_arviz(tmp_path):
    code = f"""
import runpy, sys
sys.modules["arviz"], sys.argv[1:] = None, ["--small"]
sys.path.insert(0, {str(SCRIPTS)!r})
runpy.run_module("gpu", run_name="__main__")
"""
    done = subprocess.run([sys.executable, "-c", code], capture_output=True, text=True, cwd=tmp_path, check=False)
    assert done.returncode == 0, done.stdout + done.stderr
    assert "2 of 2 posteriors agree" in done.stdout and done.stdout.count("times ours") == 3


def test_a_posterior_that_is_a_third_of_its_spread_away_fails(monkeypatch):
    monkeypatch.syspath_prepend(SCRIPTS)
    import gpu

    fit, reference = gpu.fit_of("Poisson regression"), json.loads(gpu.REFERENCE.read_text())
    assert set(reference) == set(gpu.CHECKS)
    stored, name = reference["Poisson regression"], "beta[bidprem]"
    assert gpu.largest_gap(fit, stored) < gpu.MOST_ERRORS
    stored[name]["quantiles"] = [q + fit.summary().loc[name, "sd"] / 3 for q in stored[name]["quantiles"]]
    assert gpu.largest_gap(fit, stored) > gpu.MOST_ERRORS
