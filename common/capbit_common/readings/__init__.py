"""The one reader of what other gear publishes on MQTT, for meters, usage and triggers alike."""

from capbit_common.readings._feed import Feed, Reader, Reading, scale_for
from capbit_common.readings._payloads import Keys, Unreadable, figures_in, value_at

__all__ = ["Feed", "Keys", "Reader", "Reading", "Unreadable", "figures_in", "scale_for", "value_at"]
