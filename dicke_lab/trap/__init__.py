"""The trap file: what the lab has, believes and, in simulation, really does."""
