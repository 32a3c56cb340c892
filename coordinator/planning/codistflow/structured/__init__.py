"""An interior-point solver for the reduced form, whose work grows in proportion to the number of scenarios.

It calls no BLAS and sums in a fixed order, so its result does not depend on threads or on the processor's vector width.
"""
