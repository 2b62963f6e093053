import java.util.Map;
import org.apache.kafka.common.header.internals.RecordHeaders;
import org.apache.kafka.streams.processor.StateStore;
import org.apache.kafka.streams.processor.StateStoreContext;
import org.apache.kafka.streams.processor.api.ProcessorContext;
import org.apache.kafka.streams.processor.internals.InternalProcessorContext;
import org.apache.kafka.streams.processor.internals.ProcessorNode;
import org.apache.kafka.streams.processor.internals.ProcessorRecordContext;
import org.apache.kafka.streams.state.StoreBuilder;
import org.apache.kafka.streams.state.internals.CacheFlushListener;
import org.apache.kafka.streams.state.internals.CachedStateStore;

/**
 * Lets a processor keep sketches as objects and still be exactly-once. Streams empties every cache
 * inside the transaction that it is about to commit, so this poses as a cache. An ordinary store
 * would serialise the sketches for every record.
 */
final class BeforeCommit implements StateStore, CachedStateStore<Void, Void> {
    private final String name;
    private Runnable action = () -> {};
    private boolean open;

    BeforeCommit(String name) { this.name = name; }

    @SuppressWarnings({"rawtypes", "unchecked"})
    static void run(ProcessorContext<?, ?> context, String store, Runnable action) {
        InternalProcessorContext internal = (InternalProcessorContext) context;
        ProcessorNode node = internal.currentNode();
        context.<BeforeCommit>getStateStore(store).action = () -> {
            ProcessorNode earlierNode = internal.currentNode();
            ProcessorRecordContext earlierRecord = internal.recordContext();
            internal.setCurrentNode(node);
            internal.setRecordContext(new ProcessorRecordContext(
                System.currentTimeMillis(), -1, -1, null, new RecordHeaders()));
            action.run();
            internal.setCurrentNode(earlierNode);
            internal.setRecordContext(earlierRecord);
        };
    }

    @Override public void flushCache() { action.run(); }
    @Override public void flush() {}
    @Override public void clearCache() {}
    @Override public boolean setFlushListener(CacheFlushListener<Void, Void> listener, boolean old) { return false; }
    @Override public String name() { return name; }
    @Override public void close() { open = false; }
    @Override public boolean persistent() { return false; }
    @Override public boolean isOpen() { return open; }

    @Override public void init(StateStoreContext context, StateStore root) {
        context.register(root, (key, value) -> {});
        open = true;
    }

    record Builder(String name) implements StoreBuilder<BeforeCommit> {
        @Override public BeforeCommit build() { return new BeforeCommit(name); }
        @Override public Builder withCachingEnabled() { return this; }
        @Override public Builder withCachingDisabled() { return this; }
        @Override public Builder withLoggingEnabled(Map<String, String> config) { return this; }
        @Override public Builder withLoggingDisabled() { return this; }
        @Override public Map<String, String> logConfig() { return Map.of(); }
        @Override public boolean loggingEnabled() { return false; }
    }
}
