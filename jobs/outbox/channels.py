"""What a transport must provide, and the registry in which apps list theirs."""

from collections.abc import Sequence
from typing import TYPE_CHECKING, ClassVar, TypeVar

if TYPE_CHECKING:
    import httpx

    from jobs.outbox.models import Message


class DeliveryError(Exception):
    """A send failed. The text is shown to admins, so it must hold no secret.

    `permanent` ends the retries. Otherwise the whole lane waits, for at least `retry_after`
    seconds, unless `pause_channel` is false because only this message is not ready.
    """

    def __init__(
        self,
        reason: str,
        *,
        permanent: bool = False,
        retry_after: float | None = None,
        pause_channel: bool = True,
        response: "httpx.Response | None" = None,
    ) -> None:
        super().__init__(reason)
        self.permanent = permanent
        self.retry_after = retry_after
        self.pause_channel = pause_channel and not permanent
        self.response = response


class Channel:
    """A transport. A crash can repeat a send, so pass on the message's key where one is taken."""

    name: ClassVar[str]
    min_interval_seconds: ClassVar[float] = 0
    batch_size: ClassVar[int] = 1
    # Longer than any one send; also how long the lane stands still after a scheduler is killed.
    lease_seconds: ClassVar[float] = 60

    def send(self, message: "Message") -> None:
        raise NotImplementedError

    def send_batch(self, messages: Sequence["Message"]) -> None:
        """Send up to `batch_size` messages of one destination, at most one of each thread."""
        for message in messages:
            self.send(message)


ChannelType = TypeVar("ChannelType", bound=type[Channel])

registry: dict[str, type[Channel]] = {}


def register(channel: ChannelType) -> ChannelType:
    if registry.setdefault(channel.name, channel) is not channel:
        raise ValueError(f"Another outbox channel is already named {channel.name!r}.")
    return channel
