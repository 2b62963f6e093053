import java.util.Map;
import org.apache.kafka.common.errors.PolicyViolationException;
import org.apache.kafka.server.policy.AlterConfigPolicy;
import org.apache.kafka.server.policy.CreateTopicPolicy;

/** Refuses what MSK Serverless is documented to refuse, and retentions outside an hour to a year. */
public class Policy implements CreateTopicPolicy, AlterConfigPolicy {
    private static final long HOUR = 3_600_000, YEAR = 365 * 24 * HOUR;

    public void validate(CreateTopicPolicy.RequestMetadata request) {
        check(request.topic(), request.configs());
    }

    public void validate(AlterConfigPolicy.RequestMetadata request) {
        check(request.resource().name(), request.configs());
    }

    private static void check(String topic, Map<String, String> configs) {
        if (topic.startsWith("__")) {
            return;
        }
        configs.forEach((key, value) -> {
            boolean allowed = switch (key) {
                case "cleanup.policy", "retention.bytes" -> true;
                case "max.message.bytes" -> Long.parseLong(value) <= 8 << 20;
                case "retention.ms" -> Long.parseLong(value) >= HOUR && Long.parseLong(value) <= YEAR;
                default -> false;
            };
            if (!allowed) {
                throw new PolicyViolationException("Not allowed here: " + key);
            }
        });
    }

    public void configure(Map<String, ?> configs) {}

    public void close() {}
}
