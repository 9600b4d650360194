"""From BB_OUTPUT_TYPE, names, objectives and constraints to the Outputs."""

from __future__ import annotations

import math
from collections.abc import Iterator
from dataclasses import replace

from madsopt.problem.errors import InputError
from madsopt.problem.outputs import Output, Outputs, Role
from madsopt.problem.text import quote
from madsopt.settings.declare import Mistake, Notice
from madsopt.settings.kinds import suggestion
from madsopt.settings.problem.goals import Limit
from madsopt.settings.report import Report
from madsopt.settings.sections.problem import OutputSettings

_ONE_ONLY = (Role.CNT_EVAL, Role.STAT_SUM, Role.STAT_AVG)


def build_outputs(stated: OutputSettings, report: Report) -> Outputs | None:
    """None if there are mistakes. Without BB_OUTPUT_TYPE, a named output that has no goal is only recorded."""
    if report.add(_name_mistakes(stated)):
        return None
    names, roles = stated.output_names, stated.bb_output_type
    objectives, maximised = {*stated.minimize, *stated.maximize}, set(stated.maximize)
    if stated.observed_file and not objectives:
        objectives = set(names) - {limit.name for limit in stated.constraint}
    if not roles:
        roles = (Role.OBJ,) if len(names) <= 1 else tuple(Role.OBJ if n in objectives else Role.EXTRA_O for n in names)
    names = names or ("",) * len(roles)
    items = [Output(role, name, maximise=name in maximised) for role, name in zip(roles, names, strict=True)]
    limits = _combined(stated.constraint)
    _note_restated(stated.constraint, report)
    if report.add(_role_mistakes(stated, items, limits)):
        return None
    items = [_limited(item, limits[item.name]) if item.name in limits else item for item in items]
    outputs = Outputs(tuple(items), stated.h_norm, stated.h_min, stated.equality_tolerance)
    if stated.observed_file:
        try:
            outputs, notes = stated.observed_file.attached(outputs)
        except InputError as error:
            report.add([Mistake("OBSERVED_FILE", str(error))])
            return None
        report.add(Notice("OBSERVED_FILE", note) for note in notes)
    return outputs


def _combined(lines: tuple[Limit, ...]) -> dict[str, Limit]:
    """Lines about one output add up, and the last has the last word on each side."""
    limits: dict[str, Limit] = {}
    for line in lines:
        before = limits.get(line.name, line)
        low = line.low if math.isfinite(line.low) else before.low
        high = line.high if math.isfinite(line.high) else before.high
        limits[line.name] = Limit(line.name, low, high, line.role or before.role)
    return limits


def _note_restated(limits: tuple[Limit, ...], report: Report) -> None:
    """To change a limit is the purpose of ``--set``, but within one file it may be a slip."""
    seen: set[tuple[str, str, str]] = set()
    for limit, line in zip(limits, report.given.get("CONSTRAINT", ()), strict=True):
        sides = {
            (line.place.source, limit.name, side) for side in ("low", "high") if math.isfinite(getattr(limit, side))
        }
        if sides & seen:
            report.notice(
                line.place, line.keyword, f"{quote(limit.name)} is limited twice on one side; this line holds"
            )
        seen |= sides


def _limited(item: Output, limit: Limit) -> Output:
    if limit.low == limit.high:
        return replace(item, role=Role.EQPB, high=limit.high)
    role = limit.role or (Role.EB if item.role is Role.EB else Role.PB)
    return replace(item, role=role, low=limit.low, high=limit.high)


def _name_mistakes(stated: OutputSettings) -> Iterator[Mistake]:
    names, roles = set(stated.output_names), stated.bb_output_type
    if names and roles and len(names) != len(roles):
        yield Mistake(
            "OUTPUT_NAMES", f"expected as many names as BB_OUTPUT_TYPE has outputs, {len(roles)}, found {len(names)}"
        )
    used = [
        *(("MINIMIZE", name) for name in stated.minimize),
        *(("MAXIMIZE", name) for name in stated.maximize),
        *(("CONSTRAINT", limit.name) for limit in stated.constraint),
    ]
    for keyword, name in used:
        if name not in names:
            hint = suggestion(name, stated.output_names[:1000]) or "; list every output there, in order"
            yield Mistake(keyword, f"{quote(name)} is not in OUTPUT_NAMES{hint}", about=name)
    for name in sorted(set(stated.minimize) & set(stated.maximize)):
        yield Mistake("MAXIMIZE", f"{quote(name)} is in MINIMIZE too")


def _role_mistakes(stated: OutputSettings, items: list[Output], limits: dict[str, Limit]) -> Iterator[Mistake]:
    role_of = {item.name: item.role for item in items}
    for keyword, names in (("MINIMIZE", stated.minimize), ("MAXIMIZE", stated.maximize)):
        for name in names:
            if role_of[name] is not Role.OBJ:
                yield Mistake(keyword, f"{quote(name)} is {role_of[name].name} in BB_OUTPUT_TYPE; expected OBJ")
    for name, limit in limits.items():
        if objection := _objection(limit, role_of[name]):
            yield Mistake("CONSTRAINT", f"{quote(name)} {objection}", about=name)
    roles = [item.role for item in items]
    if Role.OBJ not in roles and stated.bb_output_type:
        yield Mistake("BB_OUTPUT_TYPE", "expected an OBJ among the outputs")
    elif Role.OBJ not in roles:
        yield Mistake("OUTPUT_NAMES", "no output is the objective; name one in MINIMIZE or MAXIMIZE")
    for role in _ONE_ONLY:
        if roles.count(role) > 1:
            yield Mistake("BB_OUTPUT_TYPE", f"expected at most one {role.name}, found {roles.count(role)}")


def _objection(limit: Limit, role: Role) -> str:
    if role is Role.OBJ:
        return "is an objective; to limit it too, make it a second output with another name"
    if role in _ONE_ONLY:
        return f"is {role.name} in BB_OUTPUT_TYPE; expected PB, EB or EQPB"
    if limit.low > limit.high:
        return f"cannot be at least {limit.low:g} and at most {limit.high:g}"
    if limit.low == limit.high and Role.EB in (role, limit.role):
        return "is an equality, which cannot be EB: nearly every point would be disqualified"
    if limit.low < limit.high and role is Role.EQPB:
        return "is EQPB in BB_OUTPUT_TYPE; expected '=' and its target"
    return ""
