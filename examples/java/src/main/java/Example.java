import java.io.File;
import java.io.IOException;
import java.nio.ByteBuffer;
import java.time.Duration;
import java.time.Instant;
import java.util.HashSet;
import java.util.List;
import java.util.Map;
import org.apache.avro.Schema;
import org.apache.avro.generic.GenericData;
import org.apache.avro.generic.GenericRecord;
import org.apache.avro.generic.GenericRecordBuilder;
import org.apache.avro.message.BinaryMessageDecoder;
import org.apache.avro.message.BinaryMessageEncoder;
import org.apache.kafka.clients.consumer.KafkaConsumer;
import org.apache.kafka.clients.producer.KafkaProducer;
import org.apache.kafka.clients.producer.ProducerRecord;
import org.apache.kafka.common.serialization.ByteBufferDeserializer;
import org.apache.kafka.common.serialization.ByteBufferSerializer;
import org.apache.kafka.common.serialization.StringDeserializer;
import org.apache.kafka.common.serialization.StringSerializer;

/** Starts and finishes one experiment in each of three streams, and reads the decisions. */
public class Example {
    static final String BROKERS = System.getenv().getOrDefault("FDRSTREAM_BROKERS", "127.0.0.1:9092");
    static final String PREFIX = System.getenv("FDRSTREAM_NAMESPACE") == null ? "" : System.getenv("FDRSTREAM_NAMESPACE") + ".";
    static final Map<String, Double> P_VALUES = Map.of("checkout", 0.0004, "search", 0.03, "emails", 0.6);

    static Schema schema(String name) throws IOException {
        return new Schema.Parser().parse(new File("../../schemas/" + name + ".avsc"));
    }

    static GenericRecordBuilder event(String type, String stream) throws IOException {
        return new GenericRecordBuilder(schema(type)).set("stream", stream).set("experiment_id", "from-java");
    }

    public static void main(String[] arguments) throws Exception {
        try (var producer = new KafkaProducer<>(Map.of("bootstrap.servers", BROKERS), new StringSerializer(), new ByteBufferSerializer())) {
            for (String stream : P_VALUES.keySet()) {
                var started = event("experiment-started", stream).build();
                var finished = event("experiment-finished", stream).set("p_value", P_VALUES.get(stream)).build();
                for (GenericRecord record : List.of(started, finished)) {
                    ByteBuffer value = new BinaryMessageEncoder<GenericRecord>(GenericData.get(), record.getSchema()).encode(record);
                    // The key is the stream, so the default partitioner finds its partition.
                    producer.send(new ProducerRecord<>(PREFIX + "experiment-events", stream, value)).get();
                }
            }
        }
        Map<String, Object> settings = Map.of(
                "bootstrap.servers", BROKERS, "group.id", PREFIX + "java-example", "enable.auto.commit", false,
                "auto.offset.reset", "earliest", "isolation.level", "read_committed");
        var decoder = new BinaryMessageDecoder<GenericRecord>(GenericData.get(), schema("decision"));
        var waiting = new HashSet<>(P_VALUES.keySet());
        try (var consumer = new KafkaConsumer<>(settings, new StringDeserializer(), new ByteBufferDeserializer())) {
            consumer.subscribe(List.of(PREFIX + "experiment-decisions"));
            for (var deadline = Instant.now().plusSeconds(60); !waiting.isEmpty() && Instant.now().isBefore(deadline); ) {
                for (var message : consumer.poll(Duration.ofMillis(200))) {
                    GenericRecord decision = decoder.decode(message.value());
                    if (decision.get("experiment_id").toString().equals("from-java") && waiting.remove(message.key())) {
                        System.out.println(message.key() + ": " + decision.get("outcome"));
                    }
                }
            }
        }
        if (!waiting.isEmpty()) throw new IllegalStateException("no decision for " + waiting + "; is a worker running?");
    }
}
