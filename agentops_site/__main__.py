from agentops_site.cli import main

main()
