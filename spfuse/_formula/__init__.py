"""From a formula and a table to named design columns. The only place that imports patsy."""
