"""A simulated plant and DCS, served over OPC UA."""
