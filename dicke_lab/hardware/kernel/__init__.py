"""All the code that runs on the core device. It decides nothing: it plays ops made on the host."""
