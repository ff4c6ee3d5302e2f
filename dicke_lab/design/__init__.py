"""The circuit, and the search for one."""
