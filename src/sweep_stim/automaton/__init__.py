"""The cellular automata: rules as moves, and the bit-sliced kernel that runs them."""
