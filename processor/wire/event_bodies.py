"""An event's own fields as a checked body."""

import re
from collections.abc import Callable, Collection
from typing import Any, Final, TypeVar

import msgspec

from processor.common.errors import Refusal
from processor.common.text import quoted
from processor.engine.events import Body, CorrectionRequest, Look
from processor.inference.plan import DEFAULT_CONTROL, DEFAULT_VARIANTS, Sequential
from processor.procedures.inputs import PLAN_FIELDS, Design

Fields = dict[str, Any]
T = TypeVar("T")

MAX_NAME_BYTES: Final = 512
MAX_LABELS: Final = 64
MAX_REASON_BYTES: Final = 2000
_OF_ANY_EVENT: Final = ("type", "stream", "experiment_id", "time", "acknowledge", "actor")
EARLIEST_TIME: Final = -62_135_596_800_000  # The year 1.
LATEST_TIME: Final = 253_402_300_799_999  # The end of 9999.
_MAX_PROBLEM_LENGTH: Final = 200
_ARMS: Final = ("control", "treatment")
# What stands for "none" in the Avro fields that are older than plans, and so cannot be null.
NO_ARM: Final = {"count": 0, "mean": 0.0, "variance": 0.0}
NO_EFFECT_SCALE: Final = 0.0


def checked_name(field: str, value: object) -> str:
    if not isinstance(value, str):
        problem = "is missing" if value is None else f"must be text, not {quoted(value)}"
        raise Refusal("invalid", f"{field} {problem}")
    if not value or value.isspace():
        raise Refusal("invalid", f"{field} is empty")
    if len(value) > MAX_NAME_BYTES // 4 and len(value.encode()) > MAX_NAME_BYTES:
        raise Refusal("too-large", f"{field} is longer than {MAX_NAME_BYTES} bytes")
    return value


def checked_actor(value: object) -> str | None:
    """Producers had fields of that name before it meant anything, so one that holds no text is passed over."""
    return checked_name("actor", value) if isinstance(value, str) and value.strip() else None


def whole_as_text(value: object) -> object:
    whole = _as_whole(value)
    return str(whole) if type(whole) is int else value


def _read_design(fields: Fields) -> Design:
    if fields.get("sequential") is None and fields.keys().isdisjoint(PLAN_FIELDS):
        design = _convert(fields, Design)
    elif fields.get("goals") is not None:
        design = _read_planned(fields)
    else:
        design = _read_unplanned(fields)
    if len(design.labels) > MAX_LABELS:
        raise Refusal("too-large", f"there are {len(design.labels):,} labels, and the limit is {MAX_LABELS}")
    if design.batch is not None:
        checked_name("batch", design.batch)
    return design


def _read_unplanned(fields: Fields) -> Design:
    """Without `goals`, a plan's other fields are as unknown as they were before there were plans."""
    margins = fields.get("margins")
    if isinstance(margins, dict) and any(isinstance(each, int | float) for each in margins.values()):
        raise Refusal("invalid", "margins needs goals; declare each metric that it names as a goal or a guardrail")
    fields = without(fields, PLAN_FIELDS)
    if isinstance(sequential := fields.get("sequential"), dict):
        if sequential.get("max_count") is not None:
            raise Refusal("invalid", "sequential takes max_count only with goals; name the metric that should improve")
        fields["sequential"] = without(sequential, ["expected_count"])
        if sequential.get("effect_scale") is None:
            raise Refusal("invalid", "sequential needs effect_scale; only a start with goals takes expected_count")
    return _convert(fields, Design)


def _read_planned(fields: Fields) -> Design:
    if isinstance(sequential := fields.get("sequential"), dict):
        for key, value in sequential.items():
            if key not in Sequential.__struct_fields__ and value is not None:
                known = ", ".join(Sequential.__struct_fields__)
                raise Refusal("invalid", f"sequential has the unknown key {quoted(key)}; it takes {known}")
        if sequential.get("effect_scale") == NO_EFFECT_SCALE:
            fields = fields | {"sequential": without(sequential, ["effect_scale"])}
    return without_defaults(_convert(fields, Design))


def without_defaults(design: Design) -> Design:
    """A repeated start is the same start, whether or not it spells out its plan's defaults."""
    if design.variants == DEFAULT_VARIANTS:
        design.variants = None
    if design.control == DEFAULT_CONTROL:
        design.control = None
    design.guardrails = design.guardrails or None
    design.margins = design.margins or None
    return design


def _read_look(fields: Fields) -> Look:
    if fields.get("results") is not None:
        for arm in _ARMS:
            if fields.get(arm) not in (None, NO_ARM):
                raise Refusal("invalid", f"{arm} cannot stand beside results, which is for an experiment with goals")
        return _convert(without(fields, _ARMS), Look)
    for arm in _ARMS:
        if fields.get(arm) is None:
            raise Refusal("invalid", f"{arm} is missing; a look has control and treatment, or with a plan, results")
    return _convert(fields, Look)


def _read_correction(fields: Fields) -> CorrectionRequest:
    """With no result it withdraws one, so a result that cannot be read must never pass for none."""
    reason = fields.get("reason")
    if reason is None or (isinstance(reason, str) and not reason.strip()):
        raise Refusal("invalid", "reason is missing; a correction must say what was wrong")
    known = (*CorrectionRequest.__struct_fields__, *_OF_ANY_EVENT)
    for name, value in fields.items():
        if name not in known and value is not None:
            takes = ", ".join(CorrectionRequest.__struct_fields__)
            raise Refusal("invalid", f"{quoted(name)} is no field of a correction, which takes {takes}")
    request = _convert(fields, CorrectionRequest)
    if len(request.reason.encode()) > MAX_REASON_BYTES:
        raise Refusal("too-large", f"reason is longer than {MAX_REASON_BYTES:,} bytes")
    arms = (request.control, request.treatment)
    others = (request.p_value, request.effect, request.standard_error, request.results)
    if any(arms) and (None in arms or others != (None,) * len(others)):
        raise Refusal("invalid", "control and treatment go together, and with no other result")
    return request


_OWN_READERS: Final[dict[type[Body], Callable[[Fields], Body]]] = {
    Design: _read_design,
    Look: _read_look,
    CorrectionRequest: _read_correction,
}


def reader_of(body: type[Body]) -> Callable[[Fields], Body]:
    return _OWN_READERS.get(body) or (lambda fields: _convert(fields, body))


def without(fields: Fields, names: Collection[str]) -> Fields:
    return {name: value for name, value in fields.items() if name not in names}


def _convert(fields: Fields, kind: type[T]) -> T:
    try:
        return msgspec.convert(fields, kind)
    except msgspec.ValidationError:
        try:
            return msgspec.convert(_loosened(fields), kind)
        except msgspec.ValidationError as error:
            raise Refusal("invalid", naming_the_field(str(error), fields)) from None


def _as_whole(value: object) -> object:
    return int(value) if type(value) is float and value.is_integer() and abs(value) <= 2**53 else value


def _loose_value(value: object) -> object:
    if isinstance(value, dict):
        return {key: _as_whole(each) for key, each in value.items() if each is not None}
    return _as_whole(value)


def _loosened(fields: Fields) -> Fields:
    """The fields as their writer must have meant them: null for absent, 3.0 for 3, a number for its text."""
    loose = {name: _loose_value(value) for name, value in fields.items() if value is not None}
    loose["batch"] = whole_as_text(loose.get("batch"))
    if isinstance(labels := loose.get("labels"), dict):
        loose["labels"] = {
            key: str(each).lower() if isinstance(each, int | float) else each for key, each in labels.items()
        }
    if isinstance(results := loose.get("results"), list):
        loose["results"] = [_loose_value(row) for row in results]
    # A metric with no direction or margin is a mistake, and dropping it would drop a guard unseen.
    loose |= {name: fields[name] for name in ("goals", "guardrails", "margins") if name in loose}
    return loose


def naming_the_field(error: str, fields: Fields) -> str:
    text = error.replace("`", "")
    problem, marker, path = text.rpartition(" - at $.")
    if not marker:
        problem = text
        path = ""
    problem = problem.replace(" | null", "")[:_MAX_PROBLEM_LENGTH]
    problem = re.sub(r"\bint\b", "a whole number", problem)
    problem = re.sub(r"\bfloat\b", "a number", problem)
    problem = problem[:1].lower() + problem[1:]
    if not path:
        return problem
    return f"{path} is {quoted(fields[path])}: {problem}" if path in fields else f"{path}: {problem}"
