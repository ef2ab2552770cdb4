"""Short-lived JWTs that stand in for a key, for a browser or a guest."""

import time

from appliance.access.keys import stored_secret
from appliance.errors import InvalidRequest, Unauthenticated
from appliance.store.database import Database

MAX_LIFETIME = 24 * 3600
_ALGORITHM = "HS256"
_ISSUER = "appliance"


def looks_like_token(credential: str) -> bool:
    return credential.startswith("eyJ") and credential.count(".") == 2


class TokenSigner:
    def __init__(self, database: Database) -> None:
        self._secret = stored_secret(database, "jwt")

    def sign(self, key_id: str, seconds: int) -> tuple[str, int]:
        """A token for this key, and when it expires."""
        import jwt  # it loads OpenSSL, which most servers never need

        if not 1 <= seconds <= MAX_LIFETIME:
            raise InvalidRequest(f"A token lasts from 1 to {MAX_LIFETIME} seconds.", param="expires_in")
        expires = int(time.time()) + seconds
        claims = {"iss": _ISSUER, "sub": key_id, "exp": expires}
        return jwt.encode(claims, self._secret, _ALGORITHM), expires

    def key_id(self, token: str) -> str:
        import jwt

        try:
            claims = jwt.decode(
                token, self._secret, [_ALGORITHM], issuer=_ISSUER, options={"require": ["exp", "sub"]}
            )
        except jwt.ExpiredSignatureError as error:
            raise Unauthenticated("This token has expired.") from error
        except jwt.PyJWTError as error:
            raise Unauthenticated("This token was not signed by this appliance.") from error
        return str(claims["sub"])
