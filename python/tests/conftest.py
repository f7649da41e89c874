import numpy as np
import pandas as pd
import pytest


@pytest.fixture
def walk():
    """A random walk with an unknown trend: linear, so the Kalman filter is exact."""
    return {
        "model": {"equations": "dx/dt = trend", "dt": 1},
        "state": {"x": {"mean": 0, "sd": 1, "noise": 0.3}},
        "parameters": {"trend": {"mean": 0, "sd": 1}},
        "observations": {"channels": {"y": {"of": "x", "sd": 0.5}}},
    }


@pytest.fixture
def table():
    time = np.arange(1, 21)
    return pd.DataFrame({"time": time, "y": 0.7 * time + np.random.default_rng(0).normal(0, 0.5, 20)})


@pytest.fixture
def assert_exact(table):
    """Checks a run of `walk` on `table` against the Kalman filter."""
    mean, covariance, step = np.zeros(2), np.eye(2), np.array([[1, 1], [0, 1]])
    for y in table.y:
        mean, covariance = step @ mean, step @ covariance @ step.T + np.diag([0.3**2, 0])
        gain = covariance[0] / (covariance[0, 0] + 0.5**2)
        mean, covariance = mean + gain * (y - mean[0]), covariance - np.outer(gain, covariance[0])

    def check(result):
        beliefs = result.state["x"], result.parameters["trend"]
        for belief, exact, sd in zip(beliefs, mean, np.sqrt(covariance.diagonal()), strict=True):
            assert belief.mean[-1] == pytest.approx(exact, abs=0.4 * sd)
            assert belief.sd[-1] == pytest.approx(sd, rel=0.25)

    return check
