"""The built-in graph: an issue goes in, a triage report comes out. Plain LangGraph."""
