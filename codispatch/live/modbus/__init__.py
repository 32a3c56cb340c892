"""Meters, batteries and PV over Modbus."""
