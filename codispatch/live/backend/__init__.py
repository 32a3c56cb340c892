"""The OCPP proxy, which relays each charger to the operator's backend. docs/live-backend.md describes it."""
