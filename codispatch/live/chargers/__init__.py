"""The OCPP server."""
