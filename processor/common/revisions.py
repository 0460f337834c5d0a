"""How each revision of the engine reads and answers an input.

Old logs must replay to their own results, so a change never replaces the old behaviour. It gets a field of `Revision`,
and the code asks `REVISIONS[number].field`. Code that only an earlier revision runs lives in legacy/.
An event carries the number of the revision that answers it, and a row that of its start.

What is only added needs no field here. A rule, a parameter, and a type of event or record each have a `since`, and
schemas/ shows which revision first knew a field.

An input that leaves no record does not say which revision took it. So all revisions that read such an input alike and
take it must give it the same effect. That is why a look's verdict follows the revision of its experiment's start.
"""

from dataclasses import dataclass, replace
from typing import Final


@dataclass(frozen=True, slots=True)
class Revision:
    number: int
    # Looks use the test in inference/difference.py, are checked for a ramp-up, and say when none was usable.
    corrects_looks: bool = False
    # No level passes its rule's cap, and one from a start that is too small to be exact is 0.
    caps_levels: bool = False
    # What may wait in a stream is limited, and so is the work that one event releases.
    bounds_work: bool = False
    # Under `sast`, a z that lies further out never does worse.
    keeps_evidence_monotone: bool = False
    # A decision's reason tells when its rule was reset, or abstains.
    gives_rule_remarks: bool = False
    # With a registry: a schema's id may be a GUID or lie in a header, and a `uuid` is text.
    reads_all_schema_ids: bool = False
    # An event may have an envelope, Avro's union tags, numbers as text, and a time that ends in UTC.
    reads_warehouse_forms: bool = False
    # The schemas that came with it have their nested fields read by our own code, which judges damage in its own way.
    reads_nested_avro_itself: bool = False
    # Each look that is taken from a planned test gets a `progress` record, whichever revision started the test.
    gives_advice: bool = False
    # Before its last look, a test that it started cannot win by a jump, nor while another metric is worse at all.
    guards_early_wins: bool = False
    # A look whose counts fell is a conflict, unless it is a copy of a recent one.
    refuses_fallen_looks: bool = False
    # A row may have sums, or a count beside its own estimate.
    takes_all_forms: bool = False
    # A conflict names the correction as its remedy, and results that contradict an early win get the advice to review.
    offers_corrections: bool = False


_FIRST: Final = Revision(number=1)
_SECOND: Final = replace(
    _FIRST,
    number=2,
    corrects_looks=True,
    caps_levels=True,
    bounds_work=True,
    keeps_evidence_monotone=True,
    gives_rule_remarks=True,
    reads_all_schema_ids=True,
    reads_warehouse_forms=True,
    reads_nested_avro_itself=True,
)
_THIRD: Final = replace(
    _SECOND,
    number=3,
    gives_advice=True,
    guards_early_wins=True,
    refuses_fallen_looks=True,
    takes_all_forms=True,
    offers_corrections=True,
)

REVISIONS: Final = {each.number: each for each in (_FIRST, _SECOND, _THIRD)}
FIRST_REVISION: Final = min(REVISIONS)
REVISION: Final = max(REVISIONS)  # Answers all new input.
