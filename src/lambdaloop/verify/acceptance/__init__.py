"""The handshake's faults, made one by one on a live link, and what must come of each."""
