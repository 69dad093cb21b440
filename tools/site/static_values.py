"""Shows a result's quantities as attributes, which is how users read them."""

from typing import Any

import griffe


class StaticValues(griffe.Extension):
    def on_function_instance(self, *, func: griffe.Function, **_: Any) -> None:
        if any(str(each.value).startswith(("quantity(", "_static(")) for each in func.decorators):
            shown = griffe.Attribute(func.name, annotation=func.returns, docstring=func.docstring)
            func.parent.set_member(func.name, shown)

    def on_attribute_instance(self, *, attr: griffe.Attribute, **_: Any) -> None:
        # How an attribute is made says nothing to a user, unless that is the default of a field.
        if "class-attribute" not in attr.labels or str(attr.value).endswith("field()"):
            attr.value = None
