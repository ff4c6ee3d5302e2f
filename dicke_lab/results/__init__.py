"""Result files, summaries, plots and the report."""
