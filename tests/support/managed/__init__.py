"""A real broker that refuses what managed services refuse, and signs clients in with tokens."""

import subprocess
import time
from pathlib import Path
from string import Template

from ksketch.broker import LocalKafka
from ksketch.broker.cluster import ARTIFACTS
from ksketch.broker.java import class_path

HERE = Path(__file__).parent
LISTENER = "listener.name.tokens.oauthbearer"
PROPERTIES = {
    "create.topic.policy.class.name": "Policy",
    "alter.config.policy.class.name": "Policy",
    "sasl.enabled.mechanisms": "OAUTHBEARER",
    f"{LISTENER}.sasl.server.callback.handler.class": "Tokens",
    f"{LISTENER}.sasl.jaas.config": "org.apache.kafka.common.security.oauthbearer.OAuthBearerLoginModule required;",
    # So that a connection ends with its token.
    f"{LISTENER}.connections.max.reauth.ms": 3_600_000,
    "authorizer.class.name": "org.apache.kafka.metadata.authorizer.StandardAuthorizer",
    "super.users": "User:ANONYMOUS;User:worker",
}


def managed_kafka(folder):
    for codec in ("Zstd", "Lz4"):
        source = Template((HERE / "RefusedCodec.java.in").read_text()).substitute(codec=codec)
        (folder / f"{codec}Compression.java").write_text(source)
    sources = [*HERE.glob("*.java"), *folder.glob("*.java")]
    subprocess.run(["javac", "-proc:none", "-cp", class_path(ARTIFACTS), "-d", folder, *sources], check=True)
    return LocalKafka(listeners={"TOKENS": "SASL_PLAINTEXT"}, properties=PROPERTIES, plugins=[folder])


def made_up_token(user, seconds=600):
    """A token provider."""
    expiry = time.time() + float(seconds)
    return f"{user}.{round(expiry * 1000)}", expiry
