"""Tokens for SASL OAUTHBEARER, from Amazon MSK's IAM or from a function of the user's.

The setting `token.provider` names the source. Each other setting `token.NAME` is an argument for it.
"""

import importlib
import inspect
import logging
import os
import re
import threading
import time
from collections.abc import Callable, Mapping
from functools import cache
from typing import Any

from ksketch.errors import AccessError, KsketchError, MachineError

PREFIX = "token."
PROVIDER = "token.provider"
MSK_IAM = "aws_msk_iam"

Token = tuple[Any, ...]
"""The token and when it expires, in epoch seconds. A principal and a dict of SASL extensions may follow."""

_REGION_IN_HOST = re.compile(r"\.kafka(?:-serverless)?\.([a-z0-9-]+)\.amazonaws\.com")

log = logging.getLogger("ksketch.kafka")


class Tokens:
    """All of a process's clients share a token for the first half of its life. Safe from any thread."""

    def __init__(self, name: str, fetch: Callable[[], Any]) -> None:
        self._name, self._fetch = name, fetch
        self._lock = threading.Lock()
        self._token: Token = ("", 0.0)
        self._renew_at = 0.0

    def current(self, _config: str | None = None) -> Token:
        """Also serves as librdkafka's `oauth_cb`. Raises only when the last token has expired too."""
        with self._lock:
            if (now := time.time()) >= self._renew_at:
                try:
                    self._token = self._new()
                except AccessError as error:
                    if now >= self._token[1]:
                        raise
                    log.warning("%s The last token holds for %d s more", error, self._token[1] - now)
                self._renew_at = (now + self._token[1]) / 2
            return self._token

    def _new(self) -> Token:
        try:
            token = self._fetch()
        except KsketchError:
            raise
        except Exception as error:
            # Its message could hold a secret.
            raise AccessError(
                f"The token provider {self._name} failed with {type(error).__name__}. Check its credentials."
            ) from None
        match token:
            case [str(value), int() | float() as expiry, *more] if value and len(more) in (0, 2):
                # An expiry in milliseconds would never be renewed.
                if time.time() < expiry < 100 * time.time():
                    return (value, float(expiry), *more)
        raise AccessError(
            f"The token provider {self._name} must return (token, expiry), with an expiry in the future, in epoch "
            "seconds."
        )


def tokens_for(settings: Mapping[str, Any], bootstrap: str) -> Tokens | None:
    """None if the settings name no provider. Raises ValueError, naming the setting, if they are wrong."""
    arguments = {key.removeprefix(PREFIX): str(value) for key, value in settings.items() if key.startswith(PREFIX)}
    if not arguments:
        return None
    if (name := arguments.pop("provider", None)) is None:
        raise ValueError(f"{PREFIX}{min(arguments)} needs {PROVIDER}")
    if name == MSK_IAM and "region" not in arguments:
        arguments["region"] = _region(bootstrap)
    return _shared(name, tuple(sorted(arguments.items())))


@cache
def _shared(name: str, arguments: tuple[tuple[str, str], ...]) -> Tokens:
    provider = _msk_iam if name == MSK_IAM else _imported(name)
    try:
        inspect.signature(provider).bind(**dict(arguments))
    except TypeError as error:
        raise ValueError(f"the settings that start with {PREFIX!r} do not fit {PROVIDER}: {error}") from None
    return Tokens(name, lambda: provider(**dict(arguments)))


def _imported(name: str) -> Callable[..., Any]:
    module, _, function = name.partition(":")
    if not module or not function:
        raise ValueError(f"{PROVIDER} is {MSK_IAM} or MODULE:FUNCTION")
    try:
        provider: Callable[..., Any] = getattr(importlib.import_module(module), function)
    except (ImportError, AttributeError) as error:
        raise ValueError(f"{PROVIDER} cannot be loaded: {error}. It must be installed, or on PYTHONPATH") from None
    except Exception as error:
        raise ValueError(f"the module of {PROVIDER} raised {type(error).__name__} as it was imported") from None
    return provider


def _region(bootstrap: str) -> str:
    if found := _REGION_IN_HOST.search(bootstrap):
        return found[1]
    if region := os.environ.get("AWS_REGION") or os.environ.get("AWS_DEFAULT_REGION"):
        return region
    raise ValueError(f"{PROVIDER} needs token.region, since neither the brokers' names nor AWS_REGION tell it")


def _msk_iam(region: str, profile: str | None = None, role_arn: str | None = None) -> Token:
    try:
        signer = importlib.import_module("aws_msk_iam_sasl_signer.MSKAuthTokenProvider")
    except ImportError:
        raise MachineError(
            "Signing in to MSK with IAM needs an extra. Install it: pip install 'ksketch[msk]'."
        ) from None
    try:
        if role_arn:
            token, expiry = signer.generate_auth_token_from_role_arn(region, role_arn)
        elif profile:
            token, expiry = signer.generate_auth_token_from_profile(region, profile)
        else:
            token, expiry = signer.generate_auth_token(region)
    except AttributeError:
        # The signer does not check that it has found any.
        raise AccessError("Found no AWS credentials. Give the process a role, or set AWS_PROFILE or keys.") from None
    return token, expiry / 1000
