"""What jobs did and cost: traces, summaries, metrics, alerts and the LangSmith mirror."""
