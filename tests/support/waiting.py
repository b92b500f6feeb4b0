import time


def wait_until(condition, *, timeout=30.0, interval=0.05, message=None):
    """Poll `condition` and return its first true value. `message` may be a callable."""
    deadline = time.monotonic() + timeout
    while not (value := condition()):
        if time.monotonic() > deadline:
            detail = message() if callable(message) else message
            raise AssertionError(f"Not true after {timeout} s: {detail or condition}")
        time.sleep(interval)
    return value
