import com.fasterxml.jackson.annotation.JsonIgnoreProperties;
import com.fasterxml.jackson.databind.JsonNode;
import com.fasterxml.jackson.databind.ObjectMapper;
import com.fasterxml.jackson.databind.ObjectReader;
import java.io.IOException;
import java.io.UncheckedIOException;
import java.time.Duration;
import java.util.HashMap;
import java.util.Map;
import java.util.Properties;
import java.util.concurrent.CompletableFuture;
import org.apache.kafka.common.serialization.Serdes;
import org.apache.kafka.streams.KafkaStreams;
import org.apache.kafka.streams.StreamsBuilder;
import org.apache.kafka.streams.errors.StreamsUncaughtExceptionHandler.StreamThreadExceptionResponse;
import org.apache.kafka.streams.kstream.Consumed;
import org.apache.kafka.streams.kstream.Produced;
import org.apache.kafka.streams.kstream.Repartitioned;
import org.apache.kafka.streams.processor.api.Processor;
import org.apache.kafka.streams.processor.api.ProcessorContext;
import org.apache.kafka.streams.processor.api.Record;
import org.apache.kafka.streams.state.Stores;
import org.apache.kafka.streams.state.WindowStore;

/**
 * The standard job in Kafka Streams. Each task sketches its own records, and only sketches cross the
 * repartition topic, once a commit. A second step merges them into a logged store and publishes.
 */
public final class StandardJob {
    private static final long WINDOW = 60_000;
    private static final ObjectMapper JSON = new ObjectMapper();
    private static final CompletableFuture<Void> done = new CompletableFuture<>();
    // One stream thread counts these down.
    private static long unread, unmerged;

    @JsonIgnoreProperties(ignoreUnknown = true)
    static class Request {
        public long ts;
        public double latency_ms;
        public String endpoint, user, ip;
    }

    static final class FullRequest extends Request {
        public int status;
        public String method;
    }

    interface Reader {
        /** Null for a record that the job's filter turns away. */
        Request read(byte[] value) throws IOException;
    }

    private static Reader reader(JsonNode task) throws IOException {
        if (task.has("avro")) return new AvroRequests(task.get("avro").asText());
        if (!task.path("filtered").asBoolean()) return JSON.readerFor(Request.class)::readValue;
        ObjectReader requests = JSON.readerFor(FullRequest.class);
        return value -> {
            FullRequest request = requests.readValue(value);
            return request.status < 500 && !"HEAD".equals(request.method) ? request : null;
        };
    }

    record Cell(long start, String endpoint) {
        static Cell parse(String key) {
            String[] parts = key.split(" ", 2);
            return new Cell(Long.parseLong(parts[0]), parts[1]);
        }

        String key() { return start + " " + endpoint; }
    }

    static final class Sketch implements Processor<byte[], byte[], String, byte[]> {
        private final Map<Cell, Sketches> cells = new HashMap<>();
        private final Reader reader;
        private ProcessorContext<String, byte[]> context;

        Sketch(Reader reader) { this.reader = reader; }

        @Override public void init(ProcessorContext<String, byte[]> context) {
            this.context = context;
            BeforeCommit.run(context, "sketching", () -> {
                long now = System.currentTimeMillis();
                cells.forEach((cell, sketches) -> context.forward(new Record<>(cell.key(), sketches.toBytes(), now)));
                cells.clear();
            });
        }

        @Override public void process(Record<byte[], byte[]> record) {
            try {
                Request request = reader.read(record.value());
                if (request != null) {
                    Cell cell = new Cell(request.ts - request.ts % WINDOW, request.endpoint);
                    cells.computeIfAbsent(cell, unused -> new Sketches()).update(request, record.value());
                }
            } catch (IOException error) {
                throw new UncheckedIOException(error);
            }
            if (--unread == 0) context.commit();
        }
    }

    static final class Merge implements Processor<String, byte[], String, byte[]> {
        private final Map<String, Sketches> changes = new HashMap<>();
        private ProcessorContext<String, byte[]> context;
        private WindowStore<String, byte[]> windows;

        @Override public void init(ProcessorContext<String, byte[]> context) {
            this.context = context;
            windows = context.getStateStore("windows");
            BeforeCommit.run(context, "merging", () -> {
                changes.forEach(this::publish);
                changes.clear();
            });
        }

        @Override public void process(Record<String, byte[]> record) {
            Sketches partial = new Sketches(record.value());
            unmerged -= partial.count();
            changes.merge(record.key(), partial, Sketches::merge);
            if (unmerged == 0) done.complete(null);
        }

        private void publish(String key, Sketches sketches) {
            Cell cell = Cell.parse(key);
            byte[] stored = windows.fetch(cell.endpoint(), cell.start());
            if (stored != null) sketches.merge(new Sketches(stored));
            byte[] bytes = sketches.toBytes();
            windows.put(cell.endpoint(), bytes, cell.start());
            try {
                byte[] summary = JSON.writeValueAsBytes(sketches.summary(cell.start(), cell.endpoint(), bytes));
                context.forward(new Record<>(key, summary, System.currentTimeMillis()));
            } catch (IOException error) {
                throw new UncheckedIOException(error);
            }
        }
    }

    public static void main(String[] arguments) throws Exception {
        JsonNode task = JSON.readTree(arguments[0]);
        String name = task.get("name").asText();
        unread = task.get("records").asLong();
        unmerged = task.get("counted").asLong();
        Reader reader = reader(task);

        StreamsBuilder builder = new StreamsBuilder();
        builder.addStateStore(new BeforeCommit.Builder("sketching"));
        builder.addStateStore(new BeforeCommit.Builder("merging"));
        builder.addStateStore(Stores.windowStoreBuilder(
            Stores.inMemoryWindowStore("windows", Duration.ofHours(1), Duration.ofMillis(WINDOW), false),
            Serdes.String(), Serdes.ByteArray()));
        builder.stream(task.get("topic").asText(), Consumed.with(Serdes.ByteArray(), Serdes.ByteArray()))
            .process(() -> new Sketch(reader), "sketching")
            .repartition(Repartitioned.with(Serdes.String(), Serdes.ByteArray()).withNumberOfPartitions(4))
            .process(Merge::new, "merging", "windows")
            .to(name + "-summaries", Produced.with(Serdes.String(), Serdes.ByteArray()));

        KafkaStreams streams = new KafkaStreams(builder.build(), settings(task));
        streams.setUncaughtExceptionHandler(error -> {
            done.completeExceptionally(error);
            return StreamThreadExceptionResponse.SHUTDOWN_CLIENT;
        });
        streams.start();
        try {
            done.get();
        } finally {
            streams.close();
        }
    }

    private static Properties settings(JsonNode task) {
        Properties settings = new Properties();
        settings.put("application.id", task.get("name").asText());
        settings.put("bootstrap.servers", task.get("bootstrap").asText());
        settings.put("state.dir", "streams-state");
        settings.put("processing.guarantee", "exactly_once_v2");
        settings.put("commit.interval.ms", "2000");
        // On one core, a commit of 20,000 groups can take longer than the default of 10 s.
        settings.put("producer.transaction.timeout.ms", "120000");
        settings.put("buffered.records.per.partition", "10000");
        settings.put("producer.compression.type", "lz4");
        settings.put("producer.batch.size", "262144");
        settings.put("consumer.max.poll.records", "10000");
        settings.put("consumer.check.crcs", "false");
        settings.put("consumer.receive.buffer.bytes", "-1");
        JsonNode fetch = task.get("fetch");
        settings.put("consumer.fetch.max.wait.ms", fetch.path("fetch.wait.max.ms").asText("500"));
        settings.put("consumer.fetch.max.bytes", fetch.path("fetch.max.bytes").asText("52428800"));
        settings.put("consumer.max.partition.fetch.bytes", fetch.path("max.partition.fetch.bytes").asText("1048576"));
        return settings;
    }
}
