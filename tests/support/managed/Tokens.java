import java.util.Base64;
import java.util.List;
import java.util.Map;
import java.util.Set;
import javax.security.auth.callback.Callback;
import javax.security.auth.login.AppConfigurationEntry;
import org.apache.kafka.common.security.auth.AuthenticateCallbackHandler;
import org.apache.kafka.common.security.oauthbearer.OAuthBearerToken;
import org.apache.kafka.common.security.oauthbearer.OAuthBearerValidatorCallback;

/** Takes "USER.EXPIRY" until it expires, and an MSK token for a made-up key. It checks no signature. */
public class Tokens implements AuthenticateCallbackHandler {
    private static final String MSK_URL = "https://kafka\\.eu-west-1\\.amazonaws\\.com/\\?Action=kafka-cluster%3AConnect"
        + ".*X-Amz-Credential=MADEUPKEY%2F.*X-Amz-Signature=[0-9a-f]{64}.*";

    record Token(String value, String principalName, long lifetimeMs, Set<String> scope, Long startTimeMs)
        implements OAuthBearerToken {}

    public void handle(Callback[] callbacks) {
        for (Callback callback : callbacks) {
            if (callback instanceof OAuthBearerValidatorCallback validation) {
                validate(validation);
            }
        }
    }

    private static void validate(OAuthBearerValidatorCallback validation) {
        String value = validation.tokenValue();
        String[] parts = value.split("\\.");
        long now = System.currentTimeMillis();
        if (parts.length == 2 && Long.parseLong(parts[1]) > now) {
            validation.token(new Token(value, parts[0], Long.parseLong(parts[1]), Set.of(), now));
        } else if (parts.length == 1 && new String(Base64.getUrlDecoder().decode(value)).matches(MSK_URL)) {
            validation.token(new Token(value, "worker", now + 900_000, Set.of(), now));
        } else {
            validation.error("invalid_token", null, null);
        }
    }

    public void configure(Map<String, ?> configs, String mechanism, List<AppConfigurationEntry> entries) {}

    public void close() {}
}
