"""The configuration: its keys, how a file is read, and what it means for one stream."""

from spectrad.service.config.loading import load_config
from spectrad.service.config.schema import Config

__all__ = ["Config", "load_config"]
