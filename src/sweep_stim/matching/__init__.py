"""PyMatching: on point-like syndromes as they are, and on loop-like ones through cuts."""
