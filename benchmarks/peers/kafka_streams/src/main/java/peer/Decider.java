package peer;

import java.io.IOException;
import java.io.UncheckedIOException;
import java.nio.charset.StandardCharsets;
import org.apache.kafka.common.utils.Bytes;
import org.apache.kafka.streams.processor.api.Processor;
import org.apache.kafka.streams.processor.api.ProcessorContext;
import org.apache.kafka.streams.processor.api.Record;
import org.apache.kafka.streams.processor.api.RecordMetadata;
import org.apache.kafka.streams.state.KeyValueStore;

/** An experiment's life cycle: repeats, conflicts, results that come early, levels and decisions. */
final class Decider implements Processor<byte[], byte[], byte[], byte[]> {
    static final String STORE = "state";
    static final String LEVELS = "levels";
    static final String DECISIONS = "decisions";
    static final String NOTICES = "notices";

    private final Records records = new Records();
    private final Avro rows = new Avro();
    private ProcessorContext<byte[], byte[]> context;
    private KeyValueStore<Bytes, byte[]> store;
    private Record<byte[], byte[]> input;
    private RecordMetadata place;
    private Event event;

    @Override
    public void init(ProcessorContext<byte[], byte[]> given) {
        context = given;
        store = given.getStateStore(STORE);
    }

    @Override
    public void process(Record<byte[], byte[]> record) {
        input = record;
        place = context.recordMetadata().orElseThrow();
        event = Event.read(record.value());
        try {
            if (event == null) {
                event = new Event();
                tell("malformed", "the message is no event", null);
            } else if (!event.isValid()) {
                tell("invalid", "a field is missing or out of range", null);
            } else {
                handle();
            }
        } catch (IOException error) {
            throw new UncheckedIOException(error);
        }
    }

    private void handle() throws IOException {
        Bytes rowKey = key(event.stream + "\0row/" + event.id);
        byte[] storedRow = store.get(rowKey);
        Row row = storedRow == null ? new Row() : new Row(storedRow);
        boolean starts = event.type.equals(Event.STARTED);
        if (starts ? row.index > 0 : row.p != null) {
            refuse(row, starts);
            return;
        }
        Bytes headKey = key(event.stream + "\0head");
        byte[] storedHead = store.get(headKey);
        Ledger ledger = storedHead == null ? new Ledger() : new Ledger(storedHead);
        if (starts) {
            row.level = ledger.start();
            row.index = ledger.started;
            row.labels = event.labels;
            send(LEVELS, records.level(event, ledger, row, place));
        } else {
            row.p = event.p;
            row.endedAt = event.time;
        }
        if (row.index == 0) {
            tell("held", "the experiment has not started; this result is kept until it does", row);
        } else if (row.p != null) {
            ledger.finish(row.index, row.level, row.p);
            send(DECISIONS, records.decision(event, ledger, row, starts, place));
        }
        store.put(rowKey, row.stored(rows));
        store.put(headKey, ledger.stored());
    }

    private void refuse(Row row, boolean starts) throws IOException {
        if (starts && row.labels.equals(event.labels)) {
            tell("duplicate", "the experiment has already started", row);
        } else if (starts) {
            tell("conflict", "the experiment has already started with other fields; a restart needs a new id", row);
        } else if (row.p.equals(event.p)) {
            tell("duplicate", "the experiment has already finished with this result", row);
        } else {
            tell("conflict", "the experiment has already finished with another result, which stands; "
                    + "if that was wrong, send a correction with this result", row);
        }
    }

    private void tell(String code, String message, Row row) throws IOException {
        send(NOTICES, records.notice(event, code, message, input.value(), row, place));
    }

    private void send(String sink, byte[] value) {
        context.forward(input.withValue(value), sink);
    }

    private static Bytes key(String name) {
        return Bytes.wrap(name.getBytes(StandardCharsets.UTF_8));
    }
}
