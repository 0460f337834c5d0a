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

/** Runs one planned experiment in each of three streams, and ships the winners. */
public class Example {
    static final String BROKERS = System.getenv().getOrDefault("FDRSTREAM_BROKERS", "127.0.0.1:9092");
    static final String NAMESPACE = System.getenv().getOrDefault("FDRSTREAM_NAMESPACE", "");
    static final String PREFIX = NAMESPACE.isEmpty() ? "" : NAMESPACE + ".";
    static final String EXPERIMENT = "from-java";
    static final long USERS = 20_000;
    static final long CONTROL_PURCHASES = 2_000;
    // A clear gain, a small one, and a clear loss.
    static final Map<String, Long> BLUE_PURCHASES = Map.of("checkout", 2_240L, "search", 2_110L, "emails", 1_760L);

    public static void main(String[] arguments) throws Exception {
        sendExperiments();
        shipWinners();
    }

    static Schema schema(String name) throws IOException {
        return new Schema.Parser().parse(new File("../../schemas/" + name + ".avsc"));
    }

    static GenericRecordBuilder event(String type, String stream) throws IOException {
        return new GenericRecordBuilder(schema(type)).set("stream", stream).set("experiment_id", EXPERIMENT);
    }

    static GenericRecord result(String variant, long conversions) throws IOException {
        Schema nullableRows = schema("experiment-finished").getField("results").schema();
        return new GenericRecordBuilder(nullableRows.getTypes().get(1).getElementType())
                .set("variant", variant)
                .set("count", USERS)
                .set("conversions", conversions)
                .build();
    }

    static void sendExperiments() throws Exception {
        Map<String, Object> settings = Map.of("bootstrap.servers", BROKERS);
        try (var producer = new KafkaProducer<>(settings, new StringSerializer(), new ByteBufferSerializer())) {
            for (String stream : BLUE_PURCHASES.keySet()) {
                var started = event("experiment-started", stream)
                        .set("variants", List.of("blue"))
                        .set("goals", Map.of("purchase", "increase"))
                        .build();
                var results = List.of(result("control", CONTROL_PURCHASES), result("blue", BLUE_PURCHASES.get(stream)));
                var finished = event("experiment-finished", stream).set("results", results).build();
                for (GenericRecord record : List.of(started, finished)) {
                    var encoder = new BinaryMessageEncoder<GenericRecord>(GenericData.get(), record.getSchema());
                    ByteBuffer value = encoder.encode(record);
                    // The key is the stream, so the default partitioner finds its partition.
                    producer.send(new ProducerRecord<>(PREFIX + "experiment-events", stream, value)).get();
                }
            }
        }
    }

    static void shipWinners() throws IOException {
        Map<String, Object> settings = Map.of(
                "bootstrap.servers", BROKERS,
                "group.id", PREFIX + "java-example",
                "enable.auto.commit", false,
                "auto.offset.reset", "earliest",
                "isolation.level", "read_committed");
        var decoder = new BinaryMessageDecoder<GenericRecord>(GenericData.get(), schema("decision"));
        // A decision that uses nothing new comes in an older schema, so a reader needs every version.
        decoder.addSchema(schema("revision-1/decision"));
        decoder.addSchema(schema("revision-2/decision"));
        var waiting = new HashSet<>(BLUE_PURCHASES.keySet());
        var deadline = Instant.now().plusSeconds(60);
        try (var consumer = new KafkaConsumer<>(settings, new StringDeserializer(), new ByteBufferDeserializer())) {
            consumer.subscribe(List.of(PREFIX + "experiment-decisions"));
            while (!waiting.isEmpty() && Instant.now().isBefore(deadline)) {
                for (var message : consumer.poll(Duration.ofMillis(200))) {
                    GenericRecord decision = decoder.decode(message.value());
                    if (decision.get("experiment_id").toString().equals(EXPERIMENT) && waiting.remove(message.key())) {
                        boolean ships = decision.get("winner") != null && !(Boolean) decision.get("backfill");
                        System.out.println(message.key() + ": ship " + (ships ? decision.get("winner") : "nothing"));
                    }
                }
            }
        }
        if (!waiting.isEmpty()) {
            throw new IllegalStateException("no decision for " + waiting + "; is a worker running?");
        }
    }
}
