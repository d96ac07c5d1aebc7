"""From a weighted sample to what is reported: tables, summaries, draws and warnings."""
