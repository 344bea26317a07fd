"""Scenarios, their scores and their reports, in simulated and in real time."""
