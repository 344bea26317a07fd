"""Scenarios in real time, with the controller and the plant in two processes."""
