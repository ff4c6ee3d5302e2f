"""From a circuit to a schedule, DDS words and a timeline."""
