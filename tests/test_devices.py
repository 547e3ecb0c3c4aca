"""Several devices and processes give the answers of one."""

import json
import socket
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest

import jaxglm as jg
from tests import brute_force, devices_program


def run_together(*calls):
    command, root = [sys.executable, "-m", "tests.devices_program"], Path(__file__).parent.parent
    running = [subprocess.Popen([*command, *c], cwd=root, stdout=subprocess.PIPE) for c in calls]
    try:
        outputs = [process.communicate(timeout=400)[0] for process in running]
    finally:
        for process in running:
            process.kill()
    return [json.loads(output.splitlines()[-1]) for output in outputs]


def truth(n):
    X, y = devices_program.problem(n)
    return brute_force.newton(X, y, np.ones(n), jg.Poisson(), np.ones(3)).coef


def test_four_devices():
    (found,) = run_together(["four_devices"])
    for name, values in devices_program.frame_results(None).items():
        np.testing.assert_allclose(found[name], values, rtol=1e-9, atol=1e-12, err_msg=name)
    np.testing.assert_allclose(found["sharded"], truth(80_000), rtol=1e-12)
    np.testing.assert_allclose(found["explicit"], truth(100), rtol=1e-12)
    # The devices exchange sums of about p × p numbers, and never rows.
    assert 9 <= max(found["exchanged"]) <= 16
    assert "3 devices" in found["error"]


def test_two_processes_on_loopback():
    with socket.socket() as probe:
        probe.bind(("127.0.0.1", 0))
        address = f"127.0.0.1:{probe.getsockname()[1]}"
    for found in run_together(*(["one_of_two_processes", address, k] for k in "01")):
        np.testing.assert_allclose(found["coef"], truth(100), rtol=1e-12)


def test_a_mesh_must_be_a_mesh():
    with pytest.raises(jg.InputError, match="make_mesh"):
        devices_program.frame_results(4)
