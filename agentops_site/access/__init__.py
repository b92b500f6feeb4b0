"""Who may do what: roles, API tokens and request rates."""
