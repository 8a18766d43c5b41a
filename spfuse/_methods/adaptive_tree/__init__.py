"""The adaptive tree: concave penalties on a chain and a spanning tree."""
