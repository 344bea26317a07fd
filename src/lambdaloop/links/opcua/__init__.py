"""The link to a plant's OPC UA server."""

from lambdaloop.links.opcua.link import OpcUaLink

__all__ = ["OpcUaLink"]
