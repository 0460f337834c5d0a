package peer;

import com.fasterxml.jackson.annotation.JsonIgnoreProperties;
import com.fasterxml.jackson.annotation.JsonProperty;
import com.fasterxml.jackson.databind.ObjectMapper;
import com.fasterxml.jackson.databind.ObjectReader;
import java.io.IOException;
import java.nio.charset.StandardCharsets;
import java.util.Map;

/** A start or a finish, with the checks that fdrstream makes of one. */
@JsonIgnoreProperties(ignoreUnknown = true)
final class Event {
    static final String STARTED = "experiment-started";
    static final String FINISHED = "experiment-finished";
    private static final ObjectReader JSON = new ObjectMapper().readerFor(Event.class);
    private static final int MAX_EVENT_BYTES = 64 * 1024;
    private static final int MAX_NAME_BYTES = 512;
    private static final int MAX_LABELS = 64;
    private static final long EARLIEST_TIME = -62_135_596_800_000L;
    private static final long LATEST_TIME = 253_402_300_799_999L;

    @JsonProperty String type;
    @JsonProperty String stream;
    @JsonProperty("experiment_id") String id;
    @JsonProperty Long time;
    @JsonProperty Map<String, String> labels = Map.of();
    @JsonProperty("p_value") Double p;

    /** The event, or null if the bytes hold none. */
    static Event read(byte[] data) {
        try {
            return data.length > MAX_EVENT_BYTES ? null : JSON.readValue(data);
        } catch (IOException error) {
            return null;
        }
    }

    boolean isValid() {
        boolean hasBody = STARTED.equals(type)
                ? labels != null && labels.size() <= MAX_LABELS
                : FINISHED.equals(type) && p != null && p >= 0 && p <= 1;
        boolean hasTime = time == null || (time >= EARLIEST_TIME && time <= LATEST_TIME);
        return hasBody && hasTime && isName(stream) && isName(id);
    }

    private static boolean isName(String name) {
        if (name == null || name.isBlank()) {
            return false;
        }
        return name.length() <= MAX_NAME_BYTES / 4 || name.getBytes(StandardCharsets.UTF_8).length <= MAX_NAME_BYTES;
    }
}
