"""From a table's cells to the values of a series: units, sums, running totals and outliers."""
