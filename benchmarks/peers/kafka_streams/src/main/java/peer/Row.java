package peer;

import java.io.IOException;
import java.util.LinkedHashMap;
import java.util.Map;
import org.apache.avro.io.BinaryDecoder;
import org.apache.avro.io.DecoderFactory;

/** One experiment, kept for ever so that a repeat is recognised. With an index of 0 it holds an early result. */
final class Row {
    long index;
    Double level;
    Double p;
    Long endedAt;
    Map<String, String> labels = Map.of();

    Row() {}

    Row(byte[] stored) throws IOException {
        BinaryDecoder in = DecoderFactory.get().binaryDecoder(stored, null);
        index = in.readLong();
        level = in.readIndex() == 0 ? null : in.readDouble();
        p = in.readIndex() == 0 ? null : in.readDouble();
        endedAt = in.readIndex() == 0 ? null : in.readLong();
        long count = in.readMapStart();
        if (count > 0) {
            labels = new LinkedHashMap<>();
        }
        while (count-- > 0) {
            labels.put(in.readString(), in.readString());
        }
    }

    byte[] stored(Avro out) throws IOException {
        return out.whole(index).maybe(level).maybe(p).maybe(endedAt).texts(labels).take();
    }

    String outcome() {
        if (p == null || level == null) {
            return null;
        }
        return p <= level ? "discovery" : "no-discovery";
    }
}
