"""A core device, a crate and an optical bench in software, with simulated ions behind them."""
