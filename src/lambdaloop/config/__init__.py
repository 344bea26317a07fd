"""YAML to frozen, validated objects, and back."""

from lambdaloop.config.problems import ConfigError
from lambdaloop.config.reading import load, parse
from lambdaloop.config.root import Config

__all__ = ["Config", "ConfigError", "load", "parse"]
