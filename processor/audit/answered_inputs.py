"""Each processed input as the worker took it. Most refusals need nothing here: the replay makes them, or it differs."""

from collections.abc import Callable
from functools import cached_property

from processor.audit.accepted import refusal_flag
from processor.audit.report import Discrepancy, StreamReport
from processor.audit.scope import Scope
from processor.cluster.admin import Cluster
from processor.cluster.control_records import registry_was_announced
from processor.cluster.input_revisions import AsAnswered
from processor.cluster.reading import Message, headers_of
from processor.common.errors import FdrstreamError
from processor.common.revisions import REVISION
from processor.engine.core import Engine
from processor.engine.events import Event, Unusable
from processor.engine.records import Notice, Record
from processor.wire import carried_refusals
from processor.wire.headers import needs_registry, requested_revision
from processor.wire.record_codec import avro_encoder


class AnsweredInputs:
    """`report_of` gives a stream's report, or None for a stream that the audit does not cover.

    `revision` is the latest that has answered an input so far.
    """

    def __init__(
        self,
        cluster: Cluster,
        partition: int,
        scope: Scope,
        report_of: Callable[[str | None], StreamReport | None],
        revision: int,
    ) -> None:
        self._cluster = cluster
        self._partition = partition
        self._scope = scope
        self._report_of = report_of
        self._registry = cluster.connection.registry()
        self._inputs = AsAnswered(self._registry, starts=scope.revision_starts.get(partition, ()), reached=revision)
        self.revision_is_settled = self._inputs.is_settled

    @property
    def revision(self) -> int:
        return self._inputs.reached

    def read(self, message: Message, answer: Record | None, engine: Engine) -> Event:
        """`answer` is the last record that was published for the input."""
        if type(answer) is Notice:
            if answer.code == carried_refusals.SET_ASIDE:
                return self._set_aside(message, answer, engine)
            if carried_refusals.blames_the_bytes(answer) and needs_registry(message.value(), headers_of(message)):
                return self._refused_by_its_schema(message, answer)
            if carried_refusals.denies_a_revision(answer) and requested_revision(headers_of(message)) < REVISION:
                return carried_refusals.denied_its_revision(self._inputs.read(message, published=answer.revision))
        return self._inputs.read(message, published=answer.revision if answer else None)

    @cached_property
    def _lacks_the_registry(self) -> bool:
        return self._registry is None and registry_was_announced(self._cluster, self._partition)

    def _refused_by_its_schema(self, message: Message, notice: Notice) -> Event:
        if self._lacks_the_registry:
            where = f"offset {notice.offset} of {message.topic()} partition {self._partition}"
            raise FdrstreamError(f"the input at {where} needs the workers' schema registry; pass --schema-registry")
        event = self._inputs.read(message, published=notice.revision)
        if event.stream is None and isinstance(event.body, Unusable) and event.body.code == notice.code:
            return event
        self._cannot_check(notice, event, why="its schema was refused, and the registry gives one now")
        return carried_refusals.as_refused(notice, revision=event.revision)

    def _set_aside(self, message: Message, notice: Notice, engine: Engine) -> Event:
        event = self._inputs.read_set_aside(message, notice)
        try:
            whole = event if notice.stream is not None else self._inputs.read(message, published=notice.revision)
        except FdrstreamError:
            raise
        except Exception:  # As it did in the worker.
            whole = None
        if whole and carried_refusals.is_carried(whole):  # In another namespace, of which this is a copy.
            event = whole
        else:
            if whole and not _raises(whole, engine):
                self._cannot_check(notice, whole, why="it was set aside, and this release answers it")
            event = carried_refusals.set_aside(event)
        if report := self._report_of(event.stream):
            report.set_aside.append(notice.offset)
        return event

    def _cannot_check(self, notice: Notice, event: Event, why: str) -> None:
        """It is told under the input's own stream, which the notice may not name."""
        if not (report := self._report_of(event.stream)):
            return
        if (self._partition, notice.offset) in self._scope.accepted.refusals:
            report.accepted_now.append(notice.offset)
            return
        difference = Discrepancy(
            kind="unchecked",
            detail=f"a refusal cannot be checked: {why}",
            stream=event.stream,
            experiment_id=event.experiment_id,
            partition=self._partition,
            offset=notice.offset,
            remedy=f"if the workers' logs show that it is genuine, pass {refusal_flag(self._partition, notice.offset)}",
        )
        report.note(difference)


def _raises(event: Event, engine: Engine) -> bool:
    engine.save()
    trial = Engine(engine.store)
    encode = avro_encoder()
    try:
        for record in trial.handle(event):
            encode(record)
        trial.take_changes()
    except Exception:
        return True
    return False
