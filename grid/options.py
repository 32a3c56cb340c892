"""Follow or refuse each load-flow option that `pandapower.set_user_pf_options` stores in a network."""

from collections.abc import Iterator
from typing import Any

import pandas as pd

from codispatch.grid.library import PandapowerNet
from codispatch.grid.unsupported import in_service, named
from codispatch.model.schema.base import suggestion

_SWITCHES = (True, False, None)
_MODEL_OPTIONS: dict[str, tuple[Any, ...]] = {
    "trafo_model": ("t", "pi"),
    "calculate_voltage_angles": (*_SWITCHES, "auto"),
    "consider_line_temperature": _SWITCHES,
    "neglect_open_switch_branches": _SWITCHES,
    "voltage_depend_loads": _SWITCHES,
    "enforce_p_lims": _SWITCHES,
    "enforce_q_lims": _SWITCHES,
    "trafo3w_losses": ("hv", "star", "mv", "lv"),
}
"""The options that shape pandapower's model of the network, beside `switch_rx_ratio`, and the values of each."""

_FIXED_OPTIONS: dict[str, tuple[tuple[Any, ...], str]] = {
    "trafo_loading": (("current",), "a transformer's loading is judged by its current here"),
    "tdpf": ((False, None), "a line's temperature does not follow its current here"),
    "distributed_slack": ((False, None), "the slacks alone balance the network here"),
    "ac": ((True,), "the load flow here is an AC one"),
    "mode": (("pf",), "the calculation here is a balanced load flow"),
}
"""The options of which only the default is supported, and why."""

_WITHOUT_EFFECT = (
    # These steer the solver.
    *("algorithm", "init", "init_vm_pu", "init_va_degree", "init_results", "max_iteration", "tolerance_mva"),
    *("check_connectivity", "numba", "lightsim2grid", "recycle", "use_umfpack", "permc_spec", "v_debug"),
    *("only_v_results", "copy_constraints_to_ppc"),
    # These act on what is refused anyway: a `gen`'s reactive limits, and `tdpf`.
    *("delta", "delta_q", "tdpf_delay_s", "tdpf_update_r_theta"),
    "run_control",  # Tap controllers are always run, and the others are judged one by one.
)


def model_options(net: PandapowerNet) -> dict[str, Any]:
    """Pick the stored options that change the result. The others could only weaken or break the check."""
    return {name: value for name, value in net.user_pf_options.items() if name in (*_MODEL_OPTIONS, "switch_rx_ratio")}


def enforce_generator_limits(net: PandapowerNet) -> None:
    """Clip the sgens' power in the table, as `runpp` does for these options, so that profiles scale that power too."""
    for option, column in (("enforce_p_lims", "p_mw"), ("enforce_q_lims", "q_mvar")):
        if net.user_pf_options.get(option):
            limits = net.sgen.reindex(columns=[f"min_{column}", f"max_{column}"]).astype(float)
            net.sgen[column] = net.sgen[column].clip(limits[f"min_{column}"], limits[f"max_{column}"])


def option_faults(net: PandapowerNet) -> Iterator[str]:
    """Name each stored option that is unknown, has an unknown value, or asks for what is not supported."""
    for name, value in net.user_pf_options.items():
        if cause := _why_refused(net, name, value):
            yield (
                f"the stored load-flow option {name}={value!r:.40} cannot be followed: {cause} "
                "Change it with pandapower.set_user_pf_options, or delete it from net.user_pf_options."
            )


def _why_refused(net: PandapowerNet, name: str, value: Any) -> str | None:
    """Return why a stored option cannot be followed, or None if it can."""
    subjects = {"trafo_loading": ("trafo", "trafo3w"), "distributed_slack": ("gen", "xward")}.get(name, ())
    if name in _WITHOUT_EFFECT or (subjects and all(in_service(net, table).empty for table in subjects)):
        return None
    if name in _FIXED_OPTIONS:
        supported, reason = _FIXED_OPTIONS[name]
        return None if value in supported else f"{reason}, as with {supported[0]!r}."
    if name == "switch_rx_ratio":
        return None if pd.api.types.is_number(value) and value >= 0 else "it must be a number from 0."
    if name not in _MODEL_OPTIONS:
        known = [*_MODEL_OPTIONS, "switch_rx_ratio", *_FIXED_OPTIONS, *_WITHOUT_EFFECT]
        return f"pandapower's runpp has no such option. {suggestion(name, known)}"
    if value not in _MODEL_OPTIONS[name]:
        return f"it must be {' or '.join(map(repr, _MODEL_OPTIONS[name][:2]))}."
    if name == "consider_line_temperature" and value:
        temperature = in_service(net, "line").reindex(columns=["temperature_degree_celsius"]).iloc[:, 0]
        if len(unknown := temperature.index[pd.to_numeric(temperature, errors="coerce").isna()]):
            return f"temperature_degree_celsius is empty for {named('line', unknown)}."
    if name in ("enforce_p_lims", "enforce_q_lims") and value and len(generators := in_service(net, "gen").index):
        return f"the limits of {named('gen', generators)} are not supported."
    if name == "enforce_q_lims" and value:
        has_curve = in_service(net, "sgen").reindex(columns=["reactive_capability_curve"]).iloc[:, 0].isin([True])
        if has_curve.any():
            return f"the capability curve of {named('sgen', has_curve.index[has_curve])} is not supported."
    return None
