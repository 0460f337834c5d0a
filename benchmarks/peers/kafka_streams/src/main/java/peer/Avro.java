package peer;

import java.io.ByteArrayOutputStream;
import java.io.File;
import java.io.IOException;
import java.io.UncheckedIOException;
import java.nio.ByteBuffer;
import java.nio.ByteOrder;
import java.util.Map;
import org.apache.avro.Schema;
import org.apache.avro.SchemaNormalization;
import org.apache.avro.io.BinaryEncoder;
import org.apache.avro.io.EncoderFactory;

/** Writes one field after another to Avro's encoder, as its generated classes do at their fastest. */
final class Avro {
    private final ByteArrayOutputStream bytes = new ByteArrayOutputStream();
    final BinaryEncoder encoder = EncoderFactory.get().binaryEncoder(bytes, null);

    /** What single-object encoding puts before a message. */
    static byte[] header(String type) {
        try {
            Schema schema = new Schema.Parser().parse(new File("schemas/revision-1/" + type + ".avsc"));
            ByteBuffer header = ByteBuffer.allocate(10).order(ByteOrder.LITTLE_ENDIAN);
            return header.put((byte) 0xC3).put((byte) 1).putLong(SchemaNormalization.parsingFingerprint64(schema)).array();
        } catch (IOException error) {
            throw new UncheckedIOException(error);
        }
    }

    Avro fixed(byte[] value) throws IOException {
        encoder.writeFixed(value);
        return this;
    }

    Avro text(String value) throws IOException {
        encoder.writeString(value);
        return this;
    }

    Avro whole(long value) throws IOException {
        encoder.writeLong(value);
        return this;
    }

    Avro real(double value) throws IOException {
        encoder.writeDouble(value);
        return this;
    }

    Avro flag(boolean value) throws IOException {
        encoder.writeBoolean(value);
        return this;
    }

    Avro branch(int index) throws IOException {
        encoder.writeIndex(index);
        return this;
    }

    Avro nulls(int count) throws IOException {
        for (int field = 0; field < count; field++) {
            branch(0);
        }
        return this;
    }

    Avro maybe(String value) throws IOException {
        return value == null ? branch(0) : branch(1).text(value);
    }

    Avro maybe(Long value) throws IOException {
        return value == null ? branch(0) : branch(1).whole(value);
    }

    Avro maybe(Double value) throws IOException {
        return value == null ? branch(0) : branch(1).real(value);
    }

    Avro texts(Map<String, String> entries) throws IOException {
        encoder.setItemCount(entries.size());
        for (Map.Entry<String, String> entry : entries.entrySet()) {
            text(entry.getKey()).text(entry.getValue());
        }
        encoder.writeMapEnd();
        return this;
    }

    byte[] take() throws IOException {
        encoder.flush();
        byte[] written = bytes.toByteArray();
        bytes.reset();
        return written;
    }
}
