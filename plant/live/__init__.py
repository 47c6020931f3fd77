"""Samples from a running plant: OPC UA and MQTT readings, put on the sampling grid."""

from .source import connect_live, live_source

__all__ = ["connect_live", "live_source"]
