"""Networks: import from pandapower, the radial AC load flow, its linearisation and its validation."""
