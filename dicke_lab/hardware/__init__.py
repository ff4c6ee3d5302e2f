"""The only package that imports ARTIQ."""
