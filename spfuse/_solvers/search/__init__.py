"""Region search: minimise a penalised likelihood over partitions of the graphs."""
