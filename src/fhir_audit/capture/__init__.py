"""From the bytes of an exchange to a Record. Nothing here does any I/O."""

from .exchange import Exchange
from .notes import annotate
from .request import Request, Rules

__all__ = ["Exchange", "Request", "Rules", "annotate"]
