"""Each change to how an input is read or answered, with the revision that made it.

Old logs must replay to their own results, so a change never replaces the old behaviour. It gets a name here, and the
code asks `revision >= NAME`. An event carries the revision that answers it, and a row that of its start.
A new field needs no name here: schemas/ shows which revision first knew it, and earlier ones ignore it.
Nor does a new rule or parameter, whose `since` makes earlier revisions refuse it as they did.

An input that leaves no record does not say which revision took it. So all revisions that read such an input alike and
take it must give it the same effect. That is why a look follows the revision of its experiment's start.
"""

from typing import Final

FIRST_REVISION: Final = 1
REVISION: Final = 2  # Answers all new input.

# Looks use the test in inference/difference.py, are checked for a ramp-up, and say when none was usable.
CORRECTED_LOOKS: Final = 2
# No level passes its rule's cap, and one from a start that is too small to be exact is 0.
CAPPED_LEVELS: Final = 2
# What may wait in a stream is limited, and so is the work that one event releases.
BOUNDED_WORK: Final = 2
# With a registry: a schema's id may be a GUID or lie in a header, and a `uuid` is text.
REGISTRY_IDS: Final = 2
# An event may have an envelope, Avro's union tags, numbers as text, and a time that ends in UTC.
WAREHOUSE_FORMS: Final = 2
# Under `sast`, a z that lies further out never does worse.
MONOTONE_EVIDENCE: Final = 2
# A decision's reason tells when its rule was reset, or abstains.
RULE_REMARKS: Final = 2
