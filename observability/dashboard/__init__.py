"""What the console shows of traces and figures: the dashboard, and a job's waterfall."""
