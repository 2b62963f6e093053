import java.nio.ByteBuffer;
import java.nio.charset.StandardCharsets;
import java.time.Instant;
import java.util.Arrays;
import java.util.List;
import java.util.Map;
import org.apache.datasketches.common.ArrayOfStringsSerDe;
import org.apache.datasketches.frequencies.ErrorType;
import org.apache.datasketches.frequencies.ItemsSketch;
import org.apache.datasketches.hll.HllSketch;
import org.apache.datasketches.hll.TgtHllType;
import org.apache.datasketches.hll.Union;
import org.apache.datasketches.kll.KllDoublesSketch;
import org.apache.datasketches.memory.Memory;
import org.apache.datasketches.sampling.ReservoirItemsSketch;
import org.apache.datasketches.sampling.ReservoirItemsUnion;

/** The standard job's four sketches for one window and group. Sizes are those of sketch_table.py. */
final class Sketches {
    private static final int KLL_K = 200, HLL_LG_K = 12, FREQUENT_LG_K = 10, SAMPLE_SIZE = 20;
    private static final ArrayOfStringsSerDe STRINGS = new ArrayOfStringsSerDe();

    private final KllDoublesSketch latency;
    private final ItemsSketch<String> addresses;
    private HllSketch users;
    private ReservoirItemsSketch<String> examples;

    Sketches() {
        latency = KllDoublesSketch.newHeapInstance(KLL_K);
        users = new HllSketch(HLL_LG_K, TgtHllType.HLL_8);
        addresses = new ItemsSketch<>(1 << FREQUENT_LG_K);
        examples = ReservoirItemsSketch.newInstance(SAMPLE_SIZE);
    }

    Sketches(byte[] bytes) {
        ByteBuffer buffer = ByteBuffer.wrap(bytes);
        latency = KllDoublesSketch.heapify(next(buffer));
        users = HllSketch.heapify(next(buffer));
        addresses = ItemsSketch.getInstance(next(buffer), STRINGS);
        examples = ReservoirItemsSketch.heapify(next(buffer), STRINGS);
    }

    private static Memory next(ByteBuffer buffer) {
        byte[] part = new byte[buffer.getInt()];
        buffer.get(part);
        return Memory.wrap(part);
    }

    long count() { return latency.getN(); }

    void update(StandardJob.Request request, byte[] value) {
        latency.update(request.latency_ms);
        users.update(request.user);
        addresses.update(request.ip);
        examples.update(new String(value, StandardCharsets.ISO_8859_1)); // a plain copy, of JSON or of Avro
    }

    Sketches merge(Sketches other) {
        latency.merge(other.latency);
        addresses.merge(other.addresses);
        Union allUsers = new Union(HLL_LG_K);
        allUsers.update(users);
        allUsers.update(other.users);
        users = allUsers.getResult(TgtHllType.HLL_8);
        ReservoirItemsUnion<String> allExamples = ReservoirItemsUnion.newInstance(SAMPLE_SIZE);
        allExamples.update(examples);
        allExamples.update(other.examples);
        examples = allExamples.getResult();
        return this;
    }

    byte[] toBytes() {
        List<byte[]> parts = List.of(
            latency.toByteArray(), users.toCompactByteArray(), addresses.toByteArray(STRINGS), examples.toByteArray(STRINGS));
        ByteBuffer buffer = ByteBuffer.allocate(parts.stream().mapToInt(part -> 4 + part.length).sum());
        parts.forEach(part -> buffer.putInt(part.length).put(part));
        return buffer.array();
    }

    Map<String, Object> summary(long start, String endpoint, byte[] sketches) {
        var top = Arrays.stream(addresses.getFrequentItems(ErrorType.NO_FALSE_NEGATIVES)).limit(10).toList();
        return Map.of(
            "window", Map.of("start", Instant.ofEpochMilli(start).toString()),
            "group", Map.of("endpoint", endpoint),
            "count", count(),
            "metrics", Map.of(
                "latency", Map.of("count", count(), "quantiles", latency.getQuantiles(new double[] {0.5, 0.9, 0.99})),
                "top_ips", Map.of("count", addresses.getStreamLength(), "items", top),
                "examples", Map.of("count", examples.getN(), "items", examples.getSamples())),
            "users", users.getEstimate(),
            "sketches", sketches);
    }
}
