"""The controller's side of the link. It needs only pyzmq and the standard library."""

from reflexd.client.aio import AsyncClient
from reflexd.client.blocking import Client
from reflexd.client.control import Control
from reflexd.client.guard import Missed, Trigger
from reflexd.client.subscription import Subscription
from reflexd.core.errors import InputError, Unavailable

__all__ = [
    "AsyncClient",
    "Client",
    "Control",
    "InputError",
    "Missed",
    "Subscription",
    "Trigger",
    "Unavailable",
]
