"""Makes the system's proxy settings ones that httpx takes."""

import os
import re
import urllib.request


def respell_socks() -> None:
    """Call it before making a client that follows them.

    GNOME writes socks://, and Python reads Windows' SOCKS setting as socks4://. httpx refuses both, even for
    a scheme that is not in use. It speaks version 5, as such proxies do.
    """
    given = urllib.request.getproxies()
    respelled = {scheme: re.sub(r"(?i)^socks(4a?)?://", "socks5://", url) for scheme, url in given.items()}
    if respelled != given:  # all of them, since any variable hides the system's settings
        os.environ.update({f"{scheme}_proxy": url for scheme, url in respelled.items()})
