"""How a triage job is entered, shown and corrected in the console."""
