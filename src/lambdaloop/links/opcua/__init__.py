"""The link to a plant's OPC UA server, and what an engineer asks of it before the first run."""

from lambdaloop.links.opcua.browsing import fetch_certificate, list_tags
from lambdaloop.links.opcua.inspection import inspect_server
from lambdaloop.links.opcua.link import OpcUaLink

__all__ = ["OpcUaLink", "fetch_certificate", "inspect_server", "list_tags"]
