package peer;

import java.io.IOException;
import java.nio.file.Files;
import java.util.Properties;
import org.apache.kafka.common.serialization.Serdes;
import org.apache.kafka.streams.KafkaStreams;
import org.apache.kafka.streams.StreamsConfig;
import org.apache.kafka.streams.Topology;
import org.apache.kafka.streams.state.KeyValueBytesStoreSupplier;
import org.apache.kafka.streams.state.Stores;

/** The `ledger` rule on Kafka Streams. Takes BROKERS NAMESPACE COMMIT_SECONDS STORE EVENTS LEVELS DECISIONS NOTICES. */
public final class Job {
    private Job() {}

    public static void main(String[] arguments) throws IOException {
        KeyValueBytesStoreSupplier store = arguments[3].equals("memory")
                ? Stores.inMemoryKeyValueStore(Decider.STORE)
                : Stores.persistentKeyValueStore(Decider.STORE);
        Topology topology = new Topology()
                .addSource("events", arguments[4])
                .addProcessor("decide", Decider::new, "events")
                .addStateStore(
                        Stores.keyValueStoreBuilder(store, Serdes.Bytes(), Serdes.ByteArray()).withCachingEnabled(),
                        "decide")
                .addSink(Decider.LEVELS, arguments[5], "decide")
                .addSink(Decider.DECISIONS, arguments[6], "decide")
                .addSink(Decider.NOTICES, arguments[7], "decide");
        new KafkaStreams(topology, settings(arguments[0], arguments[1], Double.parseDouble(arguments[2]))).start();
    }

    /** A thread for each core, a record cache, and large batches, as Kafka's guides advise for throughput. */
    private static Properties settings(String brokers, String namespace, double commitSeconds) throws IOException {
        Properties settings = new Properties();
        settings.put(StreamsConfig.APPLICATION_ID_CONFIG, namespace + "-streams");
        settings.put(StreamsConfig.BOOTSTRAP_SERVERS_CONFIG, brokers);
        settings.put(StreamsConfig.PROCESSING_GUARANTEE_CONFIG, StreamsConfig.EXACTLY_ONCE_V2);
        settings.put(StreamsConfig.DEFAULT_KEY_SERDE_CLASS_CONFIG, Serdes.ByteArraySerde.class);
        settings.put(StreamsConfig.DEFAULT_VALUE_SERDE_CLASS_CONFIG, Serdes.ByteArraySerde.class);
        settings.put(StreamsConfig.STATE_DIR_CONFIG, Files.createTempDirectory("streams").toString());
        settings.put(StreamsConfig.NUM_STREAM_THREADS_CONFIG, Runtime.getRuntime().availableProcessors());
        settings.put(StreamsConfig.COMMIT_INTERVAL_MS_CONFIG, Math.round(1000 * commitSeconds));
        settings.put(StreamsConfig.STATESTORE_CACHE_MAX_BYTES_CONFIG, 128 << 20);
        settings.put(StreamsConfig.producerPrefix("batch.size"), 256 << 10);
        settings.put(StreamsConfig.producerPrefix("linger.ms"), 100);
        settings.put(StreamsConfig.producerPrefix("buffer.memory"), 64 << 20);
        settings.put(StreamsConfig.producerPrefix("retry.backoff.ms"), 10);
        settings.put(StreamsConfig.consumerPrefix("max.poll.records"), 5000);
        return settings;
    }
}
