"""Min-sum belief propagation, and the windows of rounds that it works in."""
