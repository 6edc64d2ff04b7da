"""The look-up of a parameter that [fit] or [uncertain] lists."""

from __future__ import annotations

from transportcli.casefile.read.context import ReadContext
from transportcli.casefile.schema.document import CaseFile
from transportcli.formula.tokens import canonical, closest_match, suggestion
from transportcli.model.errors import Invalid


def varied_parameter(
    name: str, file: CaseFile, context: ReadContext, role: str
) -> tuple[str, float | None]:
    """Its name as [parameters] spells it, and its value, which is None unless it is a constant.

    Raises Invalid if there is no such parameter. `role` says what its value is for, in that error.
    """
    spellings = {canonical(spelling): spelling for spelling in file.parameters}
    if canonical(name) not in spellings:
        hint = f"give its {role} under [parameters], and use it in a formula"
        if closest_match(name, file.parameters):
            hint = suggestion(name, file.parameters)
        raise Invalid(f"is not a parameter; {hint}")
    formula = context.formula(name, (*context.space_time, *context.states))
    return spellings[canonical(name)], formula.value
