"""How a triage report is shown, corrected and scored."""
