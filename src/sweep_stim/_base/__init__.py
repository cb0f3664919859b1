"""Arrays, graphs, GF(2), compilation, limits and safe files. Nothing here knows about codes."""
