"""Fit mixed models over a sweep of sizes, to show that none hangs in a batched factorisation.

python scripts/mixed_sizes.py        # and under `taskset -c 0` for one core
"""

import faulthandler
import time
import warnings

import numpy as np

import jaxcure as jc

HANG = 300  # seconds

warnings.simplefilter("ignore")
model = jc.GLM("y ~ x + (1 | subject) + (1 | row)", "poisson")
for subjects in (8, 24, 40, 48, 56, 60, 90):
    rng, rows = np.random.default_rng(subjects), np.arange(4 * subjects)
    covariates = {"x": rng.normal(size=len(rows)), "subject": rows // 4, "row": rows}
    data = model.simulate({"beta": [1.8, 0.3], "sd_subject": 0.5, "sd_row": 0.35}, covariates)
    faulthandler.dump_traceback_later(HANG, exit=True)
    start = time.perf_counter()
    fit = model.fit(data, progress=False)
    print(
        f"{subjects:3} subjects: {time.perf_counter() - start:4.0f} s",
        f"by {fit.info['sampler']}, converged {fit.converged}",
    )
