"""The decoders that users call: from Python, round by round, and through sinter."""
