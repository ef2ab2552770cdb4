"""Decides who is calling."""

import hmac
import os
from dataclasses import dataclass

from appliance.access.jwts import TokenSigner, looks_like_token
from appliance.access.keys import OWNER_NAME, Key, KeyStore, canonical_address, hash_secret
from appliance.access.throttle import Throttle
from appliance.errors import Forbidden, Unauthenticated

ENVIRONMENT_KEY = "APPLIANCE_API_KEY"
_ANONYMOUS = Key(id="anonymous", name="anonymous")


@dataclass(frozen=True)
class Caller:
    key: Key
    by_token: bool = False
    # Known by its address alone. A web page open on that machine could be the real sender.
    by_address: bool = False

    @property
    def is_owner(self) -> bool:
        return self.key.owner and not self.by_token

    @property
    def account(self) -> str:
        """Whose stored things it sees. The owner's outlive a replaced key."""
        return OWNER_NAME if self.is_owner else f"{self.key.id}:token" if self.by_token else self.key.id

    def rate_limit(self, usual: int) -> int:
        return usual if self.key.rate_limit is None else self.key.rate_limit

    def may_use(self, model_id: str) -> bool:
        return self.key.models is None or model_id in self.key.models

    def may_run(self, tool_source: str) -> bool:
        return self.is_owner or tool_source in self.key.tools

    def require_model(self, model_id: str) -> None:
        if not self.may_use(model_id):
            allowed = ", ".join(self.key.models or ())
            raise Forbidden(f"This key may not use {model_id}, only {allowed}.", param="model")


def environment_key() -> str | None:
    return os.environ.get(ENVIRONMENT_KEY, "").strip() or None


class Authenticator:
    def __init__(self, keys: KeyStore, signer: TokenSigner, supplied_key: str | None, no_auth: bool) -> None:
        """`supplied_key` is a further owner key, which is never stored."""
        self._keys = keys
        self._signer = signer
        self._no_auth = no_auth
        self._throttle = Throttle()
        self._supplied_hash = hash_secret(supplied_key) if supplied_key else None
        self._supplied = Key(id="environment", name=OWNER_NAME, owner=True)

    def identify(self, credential: str | None, address: str) -> Caller:
        try:
            caller = self._identify(credential, address)
        except Unauthenticated:
            if credential:
                self._throttle.failed(address)
            raise
        if caller.key is self._supplied and not caller.by_token:
            self._throttle.guessed(address)
        return caller

    def _identify(self, credential: str | None, address: str) -> Caller:
        if credential:
            if self._supplied_hash and hmac.compare_digest(self._supplied_hash, hash_secret(credential)):
                return Caller(self._supplied)
            if key := self._keys.by_secret(credential):
                return Caller(key.require_valid())
            if looks_like_token(credential):
                return Caller(self.key_by_id(self._signer.key_id(credential)), by_token=True)
        elif key := self._keys.bound_to(canonical_address(address)):
            return Caller(key.require_valid(), by_address=True)
        if self._no_auth:  # SDKs insist on sending some key, so a made-up one is fine too
            return Caller(_ANONYMOUS, by_address=True)
        if credential:
            raise Unauthenticated("This is not a valid API key.")
        raise Unauthenticated("No API key was sent. Use the header `Authorization: Bearer KEY`.")

    def key_by_id(self, key_id: str) -> Key:
        """The key behind a token or a run, if it is still valid."""
        if self._no_auth and key_id == _ANONYMOUS.id:
            return _ANONYMOUS
        if self._supplied_hash and key_id == self._supplied.id:
            return self._supplied
        if key := self._keys.by_id(key_id):
            return key.require_valid()
        raise Unauthenticated("The key behind this no longer exists.")
