"""The report of a comparison of variants."""
