"""All that is compiled, and the layout of the memory that it works on."""
