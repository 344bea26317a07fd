"""From a model to a controller: the rule table, true margins, and the choice of λ."""

from lambdaloop.tuning.design import Design, tune
from lambdaloop.tuning.margins import Margins, margins

__all__ = ["Design", "Margins", "margins", "tune"]
