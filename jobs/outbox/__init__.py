"""Whatever leaves for another service: redaction, delivery and retries."""
