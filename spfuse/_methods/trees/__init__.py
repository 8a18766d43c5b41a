"""SCC and RSCC: fusion along a spanning tree."""
