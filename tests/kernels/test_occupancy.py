"""The progressive model's probabilities, to a relative 1e-8, on each engine and instruction set."""

import os
import subprocess
import sys

import numpy as np
import pytest
from cases import reference
from kernel_tools import BUILDS, ENGINES, occupancy, random_progressive
from scipy import stats


@pytest.mark.parametrize("engine", ENGINES)
@pytest.mark.parametrize("case", reference("occupancy"), ids=lambda c: f"{c['case']}, {c['age']}")
def test_reference_values(engine, case):
    arguments = [case[key] for key in ("family", "rate", "shape", "later_rates", "age")]
    np.testing.assert_allclose(occupancy(ENGINES[engine], *arguments)[0], case["p"], rtol=1e-8)


@pytest.mark.parametrize("seed", range(6))
def test_random_cases_match_the_reference_engine(seed):
    rng = np.random.default_rng(seed)
    for _ in range(50):
        case = random_progressive(rng)
        expected = occupancy(ENGINES["reference"], *case)[0]
        matters = expected > 1e-250
        for kernel in BUILDS.values():
            found = occupancy(kernel, *case)[0]
            np.testing.assert_allclose(found[matters], expected[matters], 1e-8, err_msg=str(case))
            assert ((found[~matters] >= 0) & (found[~matters] < 1e-249)).all()


@pytest.mark.parametrize("build", BUILDS)
@pytest.mark.parametrize("family", ["exponential", "weibull", "gamma"])
@pytest.mark.parametrize("rate", [1e-3, 0.3, 7.0])
def test_twenty_tied_rates_count_poisson_events(build, family, rate):
    ages = np.array([0.0, 0.5, 3.0, 20.0, 60.0])
    found = occupancy(BUILDS[build], family, rate, 1.0, [rate] * 19, ages)
    means = rate * ages[:, None]
    expected = np.hstack([stats.poisson.pmf(np.arange(20), means), stats.poisson.sf(19, means)])
    np.testing.assert_allclose(found, expected, rtol=1e-8, atol=1e-250)


@pytest.mark.parametrize("build", BUILDS)
def test_easy_and_hard_subjects_can_share_a_batch(build):
    case = ("weibull", 0.02, 2.0, [1.5, 0.01])
    ages = [1e-6, 400.0, 0.0, 3.0, 80.0, 0.01, 30.0, 150.0, 55.0]
    expected = occupancy(ENGINES["reference"], *case, ages)
    np.testing.assert_allclose(occupancy(BUILDS[build], *case, ages), expected, 1e-8, 1e-250)


@pytest.mark.parametrize(("name", "printed"), [("baseline", "baseline"), ("z80", "FASTMSM_ISA")])
def test_a_variable_forces_the_instruction_set(name, printed):
    code = "from fastmsm._kernels.compiled import Kernel; print(Kernel.__module__)"
    done = subprocess.run(
        [sys.executable, "-c", code],
        env=os.environ | {"FASTMSM_ISA": name},
        capture_output=True,
        text=True,
    )
    assert printed in (done.stdout if name == "baseline" else done.stderr)
