"""The built-in agent, which triages GitHub issues. It plugs in through `spec.SPEC`."""
