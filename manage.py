#!/usr/bin/env python
"""The `agentops` command, for a checkout."""

from agentops_site.cli import main

if __name__ == "__main__":
    main()
