"""The full-text index of one repository. Nothing here touches the database."""
