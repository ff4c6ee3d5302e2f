"""Live plots for the dashboard. Each module runs as a program and reads only datasets."""
