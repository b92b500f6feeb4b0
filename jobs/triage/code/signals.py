from django.dispatch import Signal

# Sent with `repository`, `seconds` and `status` ("ready" or "failed") when indexing ends.
index_built = Signal()
