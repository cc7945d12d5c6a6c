"""Let one entry of a docstring describe several names, as in "lower, upper: bounds"."""

import re
from typing import Any

import griffe

_NAMES = re.compile(r"(?m)^    \w+(, \w+)+:")


class SharedEntries(griffe.Extension):
    """Under "Attributes", what follows a space would be read as a type, so use unbreakable ones."""

    def on_class_instance(self, *, cls: griffe.Class, **_: Any) -> None:
        if cls.docstring:
            text = cls.docstring.value
            cls.docstring.value = _NAMES.sub(lambda names: names[0].replace(", ", ",\xa0"), text)
