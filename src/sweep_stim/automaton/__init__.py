"""The cellular automata: futures, the rules, and laying them out as moves."""
