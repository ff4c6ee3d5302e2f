"""Reading what people save, and writing so that a crash loses nothing."""
