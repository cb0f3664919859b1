"""Min-sum belief propagation: as an ensemble on a fixed Tanner graph, and in a sliding window of rounds."""
