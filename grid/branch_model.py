"""The buses and branches of an island, and the network for a load flow that is made of them. This needs only numpy."""

from dataclasses import dataclass, replace

import numpy as np

from codispatch.grid.network import Elements, Network
from codispatch.grid.nodal_network import POSITIVE, STIFF, NodalNetwork, in_flow_order
from codispatch.grid.radial_network import RadialNetwork, radial_limits
from codispatch.model.arrays import ArrayTable, BoolArray, ComplexArray, FloatArray, IntArray
from codispatch.model.grid_model import NetworkLimits

_MOVED_BY_TAPS = ("admittance", "zero_admittance", "tap", "shift_degree")


@dataclass(frozen=True, eq=False)
class Branches(ArrayTable):
    """B branches in service, on a base of 1 kVA. Where there are two ends, the from-end comes first."""

    name: np.ndarray[tuple[int], np.dtype[np.str_]]
    conductor: np.ndarray[tuple[int], np.dtype[np.str_]]  # the name again, or that of the branch behind a switch
    ends: IntArray  # (B, 2)
    admittance: ComplexArray  # (B, 2, 2), without the phase shift
    zero_admittance: ComplexArray  # the same in the zero sequence, for a three-phase load flow
    tap: FloatArray  # at the from-end
    shift_degree: FloatArray  # by which the to-end lags
    rating_kva: FloatArray  # (B, 2)
    max_loading: FloatArray
    is_ideal: BoolArray  # A switch without impedance, whose admittance is only a stand-in.

    @property
    def conducts(self) -> BoolArray:
        """False for a row that only repeats a branch, with the name and the rating of a switch on it."""
        return np.asarray(self.name == self.conductor)

    def pointing_down(self) -> "Branches":
        """Return the branches turned so that the end with the lower number is the from-end."""
        flip = self.ends[:, 0] > self.ends[:, 1]
        return replace(
            self,
            ends=np.sort(self.ends, axis=1),
            admittance=np.where(flip[:, None, None], self.admittance[:, ::-1, ::-1], self.admittance),
            zero_admittance=np.where(flip[:, None, None], self.zero_admittance[:, ::-1, ::-1], self.zero_admittance),
            tap=np.where(flip, 1 / self.tap, self.tap),
            shift_degree=np.where(flip, -self.shift_degree, self.shift_degree),
            rating_kva=np.where(flip[:, None], self.rating_kva[:, ::-1], self.rating_kva),
        )


@dataclass(frozen=True, eq=False)
class Buses(ArrayTable):
    """What is connected at each of N inner buses."""

    busbar: IntArray  # the same for the buses that rated switches without impedance join
    shunt: ComplexArray
    load_kva: ComplexArray  # (N, phases) net of static generators
    is_unbalanced: BoolArray  # whether some of that load is given phase by phase
    zip_shares: FloatArray  # (N, 2, 2) see `NodalNetwork`
    generation_kw: FloatArray  # of the generators that hold a voltage
    held_pu: FloatArray  # that voltage, or NaN
    source_pu: ComplexArray  # a slack's voltage, or NaN
    source_impedance: ComplexArray  # (N, sequences) behind a slack


@dataclass(frozen=True, eq=False)
class BranchModel:
    """The buses and branches of a network as pandapower models them.

    Its inner buses differ from the user's: closed switches without a rating fuse buses, and open line ends add some.
    """

    branches: Branches
    buses: Buses
    inner_bus: dict[int, int]  # of each supplied bus of the network
    zero_sequence_ratio: float | None  # see `NodalNetwork`


@dataclass(frozen=True, eq=False)
class IslandModel(BranchModel):
    """The model of one island, whose inner buses are numbered as the nodes of a `Network`."""

    parent: IntArray
    voltage_limit_pu: FloatArray  # (2, n) the lowest and the highest
    may_sweep: bool = True
    sweeps_unequal_ratios: bool = False  # in parallel, though its limits then miss the current that circulates

    def network(self) -> Network:
        """Return the network for the sweep if that can solve it, and otherwise the one with nodal admittances."""
        branches = self.branches.pointing_down()
        return self._radial_network(branches) if self._suits_sweep(branches) else self._nodal_network(branches)

    def network_at(self, transformers: list[str], by_steps: dict[int, Branches], taps: tuple[int, ...]) -> Network:
        """Return the network with some transformers' taps moved. `by_steps` has their rows after each move."""
        columns = {name: getattr(self.branches, name).copy() for name in _MOVED_BY_TAPS}
        for transformer, steps in zip(transformers, taps, strict=True):
            moved = by_steps[steps].take(by_steps[steps].conductor == transformer)
            for name, column in columns.items():
                column[self.branches.conductor == transformer] = getattr(moved, name)
        return replace(self, branches=replace(self.branches, **columns)).network()

    def _suits_sweep(self, branches: Branches) -> bool:
        """Return whether the island is a balanced tree from one slack, with loads of constant power alone.

        Parallel branches are no loop, unless their phase shifts or ratios drive a current around them.
        """
        buses = self.buses
        upper, node = branches.ends.T
        shift_degree, ratio = np.zeros((2, len(buses)))
        shift_degree[node], ratio[node] = branches.shift_degree, branches.tap
        ratios_agree = np.isclose(ratio[node], branches.tap, rtol=1e-9) | self.sweeps_unequal_ratios
        shifts_agree = np.abs((shift_degree[node] - branches.shift_degree + 180) % 360 - 180) < 1e-9
        is_single = np.bincount(node[branches.conducts], minlength=len(buses))[node] == 1
        is_tree = (
            (self.parent[node] == upper)
            & (upper != node)
            & (is_single | shifts_agree & ratios_agree & ~branches.is_ideal)
        )
        is_plain = buses.load_kva.shape[1] == 1 and np.isnan(buses.held_pu).all() and not buses.zip_shares.any()
        return bool(self.may_sweep and is_plain and is_tree.all() and np.isnan(buses.source_pu[1:]).all())

    def _radial_network(self, branches: Branches) -> RadialNetwork:
        """Reduce the island to one π equivalent, behind an ideal transformer, into each node."""
        conductors = branches.take(branches.conducts)
        # Parallel elements add up. Whatever their ratios differ by ends up in the shunts.
        admittance = np.zeros((len(self.parent), 2, 2), dtype=np.complex128)
        np.add.at(admittance, conductors.ends[:, 1], conductors.admittance)
        ratio = np.ones(len(self.parent))
        ratio[conductors.ends[:, 1]] = conductors.tap
        series: ComplexArray = -admittance[:, 0, 1] * ratio
        impedance = np.append(0, 1 / series[1:])
        to_currents = _to_currents(branches, ratio, impedance)
        impedance[conductors.ends[conductors.is_ideal, 1]] = 0
        rating_kva = _parallel_ratings_kva(branches, admittance)
        return RadialNetwork(
            parent=self.parent,
            limits=radial_limits(self.parent, self.voltage_limit_pu, rating_kva, impedance.real),
            load_kva=self.buses.load_kva[:, 0] - self.buses.generation_kw,
            elements=Elements(branches.name, branches.ends, branches.rating_kva, branches.max_loading),
            node_of_bus=self.inner_bus,
            slack_voltage_pu=float(abs(self.buses.source_pu[0])),
            ratio=ratio,
            impedance=impedance,
            upper_shunt=admittance[:, 0, 0] * ratio**2 - series,
            lower_shunt=admittance[:, 1, 1] - series,
            bus_shunt=self.buses.shunt,
            to_currents=to_currents,
        )

    def _nodal_network(self, branches: Branches) -> NodalNetwork:
        """State the island by the admittances of its elements in each sequence."""
        buses = self.buses
        phases = buses.load_kva.shape[1]
        shift = np.exp(1j * np.radians(branches.shift_degree)[:, None, None] * np.array([[0, 1], [-1, 0]]))
        admittance = np.stack(
            [branches.admittance * shift, branches.admittance / shift, branches.zero_admittance * shift]
        )
        admittance[:, branches.is_ideal] = 0
        is_slack = ~np.isnan(buses.source_pu)
        source_impedance = buses.source_impedance[is_slack].T
        if not buses.is_unbalanced.any():  # See `source_impedance` in unbalanced.py.
            source_impedance[POSITIVE] = 0
        busbar = np.unique(buses.busbar, return_inverse=True)[1]
        generators = np.flatnonzero(~np.isnan(buses.held_pu) & ~np.isin(busbar, busbar[is_slack]))
        held_node = generators[np.unique(busbar[generators], return_index=True)[1]]
        constant_kva, dependent_kva = -buses.generation_kw / phases + 0j, buses.load_kva.T
        is_dependent = buses.zip_shares.any()
        return NodalNetwork(
            parent=self.parent,
            limits=self._nodal_limits(branches, phases),
            load_kva=np.append(constant_kva, dependent_kva) if is_dependent else (constant_kva + dependent_kva).ravel(),
            elements=Elements(branches.name, branches.ends, branches.rating_kva, branches.max_loading),
            node_of_bus=self.inner_bus,
            admittance=admittance[:phases],
            conducts=branches.conducts,
            is_ideal=branches.is_ideal,
            busbar=busbar,
            bus_shunt=buses.shunt,
            source_pu=buses.source_pu[is_slack],
            source_admittance=np.reciprocal(np.where(source_impedance == 0, 1 / STIFF, source_impedance)),
            held_node=held_node,
            held_pu=(buses.held_pu * np.exp(1j * self._shifted_angles(branches)))[held_node],
            zip_shares=np.moveaxis(buses.zip_shares, 0, 2) if is_dependent else None,
            zero_sequence_ratio=self.zero_sequence_ratio,
        )

    def _shifted_angles(self, branches: Branches) -> FloatArray:
        """Return each node's angle by its slack's and the phase shifts on the way there, in radians."""
        angle = np.angle(np.nan_to_num(self.buses.source_pu))
        is_on_way = self.parent[branches.ends[:, 1]] == branches.ends[:, 0]
        shift = np.zeros(len(angle))
        shift[branches.ends[is_on_way, 1]] = np.radians(branches.shift_degree[is_on_way])
        for node, up in enumerate(self.parent.tolist()):
            angle[node] = angle[up] - shift[node] * (up != node)
        return angle

    def _nodal_limits(self, branches: Branches, phases: int) -> NetworkLimits:
        """Return the limits of a `NodalNetwork`. Each phase has its part of a rating.

        With sequence resistances r1 and r0, the losses are those of r1 in each phase, and of r0 − r1 in the neutral.
        """
        has_losses = branches.conducts & ~branches.is_ideal
        resistance = (-1 / (branches.admittance[:, 0, 1] * branches.tap)).real * has_losses
        zero_admittance = branches.zero_admittance[:, 1, 1]
        zero_resistance = (1 / np.where(zero_admittance == 0, np.inf, zero_admittance)).real * has_losses
        by_end = np.stack([branches.rating_kva.T * branches.max_loading / phases] * phases)
        at_lower_end = np.stack([[0 * resistance, phases * resistance]] * phases)
        voltages = len(self.parent) * np.arange(phases)[:, None, None] + branches.ends.T
        min_pu, max_pu = np.tile(self.voltage_limit_pu, phases)
        return NetworkLimits(
            min_voltage_pu=min_pu,
            max_voltage_pu=max_pu,
            rating_kva=in_flow_order(np.full(1, np.inf), by_end, np.full(len(branches), np.inf)),
            flow_voltage=in_flow_order(np.zeros(1, dtype=np.int64), voltages, branches.ends[:, 1]),
            resistance_per_kw=in_flow_order(np.zeros(1), at_lower_end, np.maximum(zero_resistance - resistance, 0)),
        )


def _to_currents(branches: Branches, ratio: FloatArray, impedance: ComplexArray) -> ComplexArray:
    """State each element's currents by the voltage v of its node and the current i in the impedance above that.

    The voltage at the upper end is ratio * (v + impedance * i). The result holds for an ideal switch too, whichever
    impedance stands in for it.
    """
    node = branches.ends[:, 1]
    upper_voltage = np.stack([ratio[node], ratio[node] * impedance[node]], axis=1)
    lower_voltage = np.broadcast_to([1.0, 0.0], upper_voltage.shape)
    return branches.admittance @ np.stack([upper_voltage, lower_voltage], axis=1)


def _parallel_ratings_kva(branches: Branches, admittance: ComplexArray) -> FloatArray:
    """Return the flow at each end at which the first of a node's parallel elements reaches its limit. Shape (2, n).

    They are taken to share the current by their series admittance, which is exact for equal ones.
    """
    node = branches.ends[:, 1]
    share = np.abs(branches.admittance[:, 0, 1] / admittance[node, 0, 1])
    limit_kva = np.full((len(admittance), 2), np.inf)
    np.minimum.at(limit_kva, node, branches.rating_kva * (branches.max_loading / share)[:, None])
    return limit_kva.T
