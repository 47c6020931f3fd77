"""OPC UA and MQTT connections, as the sources, the sinks and the served simulators share them.

Each protocol's module imports its optional library, so nothing is imported here.
"""
