"""An experiment is planned, run, and then compared with its baseline."""
