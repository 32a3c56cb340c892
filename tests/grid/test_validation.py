from dataclasses import replace

import numpy as np

from codispatch.grid.feeder_grid import FeederGrid
from codispatch.grid.islands import split_islands
from codispatch.grid.validation import pandapower_gap, sample
from codispatch.grid.wiring import Spread, Wiring
from codispatch.model.ports import Ports
from tests.networks import chain

NET = chain()
WIRING = Wiring(split_islands(NET)[0].network, (Spread(np.array([3]), np.array([1 + 0.2j])),), Ports.at(np.array([2])))


def test_the_check_sees_a_wrong_model():
    levels, point = np.array([[100.0, 900]]), np.array([[50.0, -300], [0, 200]])
    wrong = replace(WIRING, network=replace(WIRING.network, impedance=1.01 * WIRING.network.impedance))
    right_gap, wrong_gap = (pandapower_gap(NET, 0, FeederGrid(wiring), levels, point) for wiring in (WIRING, wrong))
    assert right_gap.checked == 2
    assert right_gap.power_kw < 1e-3 < 0.1 < wrong_gap.power_kw
    assert right_gap.voltage_pu < 1e-9 < 1e-5 < wrong_gap.voltage_pu


def test_the_sample_of_a_large_run_has_its_worst_steps_and_none_that_diverged():
    levels = np.zeros((1, 1000))
    levels[0, [0, 333, 777]] = 1e7, 4000, -9000
    flows = FeederGrid(WIRING).measure(levels, np.zeros((2, 1000)))
    cases = set(sample(flows, 4).tolist())
    assert {333, 777} < cases
    assert 0 not in cases
    assert len(cases) < 50
    assert sample(flows.take(np.arange(1, 97)), 4).tolist() == list(range(96))
