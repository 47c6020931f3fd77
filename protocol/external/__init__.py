"""The OPC UA and MQTT connections that the sources, the sinks and the served simulators share.


Each protocol's module imports its optional library, so nothing is imported here.
"""
