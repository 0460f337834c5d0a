package peer;

import java.io.IOException;
import org.apache.kafka.streams.processor.api.RecordMetadata;

/** fdrstream's output records, field by field in the order of their schemas. */
final class Records {
    private static final byte[] LEVEL = Avro.header("level-assigned");
    private static final byte[] DECISION = Avro.header("decision");
    private static final byte[] NOTICE = Avro.header("notice");
    private static final String PROCEDURE = "ledger";
    private static final int REVISION = 3;
    private static final int NOTICE_INPUT_BYTES = 4096;
    private static final int DOUBLE_PARAMETER = 3;

    private final Avro out = new Avro();

    byte[] level(Event event, Ledger ledger, Row row, RecordMetadata place) throws IOException {
        out.fixed(LEVEL).text(event.stream).whole(ledger.seq).text(event.id).whole(row.index).maybe(row.level);
        out.text(PROCEDURE).real(Ledger.ALPHA).maybe(ledger.wealth()).texts(row.labels).maybe(event.time);
        writePlace(place).nulls(2);
        if (row.index > 1) {
            return out.nulls(2).take();
        }
        out.branch(1).encoder.setItemCount(3);
        out.text("alpha").branch(DOUBLE_PARAMETER).real(Ledger.ALPHA);
        out.text("lambda").branch(DOUBLE_PARAMETER).real(Ledger.LAMBDA);
        out.text("tau").branch(DOUBLE_PARAMETER).real(Ledger.TAU);
        out.encoder.writeMapEnd();
        return out.branch(1).maybe(Ledger.LAMBDA).real(Ledger.TAU).flag(false).take();
    }

    byte[] decision(Event event, Ledger ledger, Row row, boolean held, RecordMetadata place) throws IOException {
        out.fixed(DECISION).text(event.stream).whole(ledger.seq).text(event.id).whole(row.index).text(row.outcome());
        out.maybe(row.p).maybe(row.level).maybe(row.level).nulls(1).texts(row.labels);
        out.text(PROCEDURE).real(Ledger.ALPHA).whole(ledger.discoveries).maybe(ledger.wealth());
        out.flag(held).maybe(row.endedAt);
        return writePlace(place).nulls(6).take();
    }

    /** With the row of an experiment that has started, it carries the answer that stands. */
    byte[] notice(Event event, String code, String message, byte[] input, Row row, RecordMetadata place)
            throws IOException {
        out.fixed(NOTICE).maybe(event.stream).maybe(event.id).text(code).text(message);
        out.encoder.writeBytes(input, 0, Math.min(input.length, NOTICE_INPUT_BYTES));
        out.whole(input.length).maybe(event.time);
        writePlace(place).flag(false);
        if (row == null || row.index == 0) {
            return out.nulls(7).take();
        }
        out.maybe(row.index).maybe(row.level).maybe(row.outcome()).maybe(row.p);
        return out.maybe(row.p == null ? null : row.level).nulls(2).take();
    }

    private Avro writePlace(RecordMetadata place) throws IOException {
        return out.whole(place.partition()).whole(place.offset()).whole(REVISION);
    }
}
