import numpy as np
import pandapower as pp
import pytest

from codispatch import InputError
from codispatch.grid.islands import LimitOverrides, split_islands
from codispatch.grid.library import open_network
from codispatch.grid.unsupported import idle_tap_warnings
from tests.networks import chain, random_radial


def refusal(net):
    with pytest.raises(InputError) as caught:
        split_islands(net)
    return str(caught.value)


def test_each_slack_has_its_island():
    islands = split_islands(open_network("mv_oberrhein"))
    assert [(island.name, len(island.network.node_of_bus)) for island in islands] == [
        ("External Grid 0", 70),
        ("External Grid 1", 109),
    ]


def test_the_users_network_is_left_unchanged():
    net = random_radial(0)
    before = pp.to_json(net)
    split_islands(net)
    assert pp.to_json(net) == before


@pytest.mark.parametrize(
    ("change", "named"),
    [
        (lambda net: pp.create_gen(net, 2, 1, index=7, slack=True), "gen 7: a generator as a slack"),
        (lambda net: pp.create_dcline(net, 1, 3, 1, 0, 0, 1, 1), "dcline 0"),
        (lambda net: pp.create_impedance(net, 3, pp.create_bus(net, 20), 0.1, 0.1, 1, rtf_pu=0.2), "impedance 0"),
        (lambda net: pp.create_line_from_parameters(net, 3, pp.create_bus(net, 20), 1, 0, 0, 0, 1), "line 3"),
        (lambda net: net.ext_grid.drop(0, inplace=True), "no ext_grid"),
    ],
)
def test_what_is_not_supported_is_refused_by_name(change, named):
    net = chain()
    change(net)
    assert named in refusal(net)


def test_an_unsupported_element_out_of_service_is_no_obstacle():
    net = chain()
    pp.create_dcline(net, 1, 3, 1, 0, 0, 1, 1, in_service=False)
    assert len(split_islands(net)) == 1


def test_limits_come_from_the_network_unless_overridden():
    net = chain(min_pu=0.95, rating_ka=0.1)
    net.line["max_loading_percent"] = [80, np.nan, 100]
    own = split_islands(net)[0].network.limits
    assert own.min_voltage_pu.tolist() == [-np.inf, 0.95, 0.95, 0.95]
    assert own.rating_kva[1:4] == pytest.approx(np.sqrt(3) * 20 * 100 * np.array([0.8, 1, 1]))
    overridden = split_islands(net, LimitOverrides(min_voltage_pu=0.97, max_loading_percent=50))[0].network.limits
    assert overridden.min_voltage_pu[1] == 0.97
    assert overridden.rating_kva[5:] == pytest.approx([np.sqrt(3) * 20 * 50] * 3)


def test_a_tap_without_a_changer_is_pointed_out():
    net = open_network("mv_oberrhein")
    assert idle_tap_warnings(net) == []
    net.trafo["tap_changer_type"] = None
    assert "trafo 114, 142 has no effect" in idle_tap_warnings(net)[0]


def test_a_named_network_is_the_same_every_time():
    assert open_network("kerber_vorstadtnetz_kabel_1").line.equals(open_network("kerber_vorstadtnetz_kabel_1").line)


def test_an_unknown_name_suggests_the_nearest():
    with pytest.raises(InputError, match="Did you mean 'mv_oberrhein'"):
        open_network("mv_oberhein")


@pytest.mark.parametrize("content", ["", "{", "[1, 2]", '{"a": 1}'])
def test_a_file_that_is_no_network_is_refused(tmp_path, content):
    (tmp_path / "grid.json").write_text(content)
    with pytest.raises(InputError, match="to_json"):
        open_network(str(tmp_path / "grid.json"))
