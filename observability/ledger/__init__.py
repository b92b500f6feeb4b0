"""What each production job and call cost, took and scored. Every page and alert sums this."""
