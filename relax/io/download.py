"""Download one file with a known checksum, or say in a sentence why that failed."""

import hashlib
from pathlib import Path

from relax.errors import InputError
from relax.io.text import LARGEST_FILE, write_whole

#: A server that is busy, or that limits its rate, is asked again so many times.
_RETRIES = 5
_BUSY = (429, 500, 502, 503, 504)
#: In seconds. The pause doubles with each try, unless the server names its own.
_FIRST_PAUSE = 0.5
_TIMEOUT = 30


def download(address: str, sha256: str, target: Path) -> None:
    """Put the file in place, whole, only once its checksum is right."""
    content = _content(address)
    if hashlib.sha256(content).hexdigest() != sha256:
        raise InputError(f"{address}: it is not the published file, so nothing was kept.")
    try:
        target.parent.mkdir(parents=True, exist_ok=True)
    except OSError as error:
        raise InputError(f"{target.parent}: cannot be made: {error.strerror or error}.") from None
    write_whole(target, content)


def _content(address: str) -> bytes:
    import requests
    from requests.adapters import HTTPAdapter, Retry

    retry = Retry(
        _RETRIES,
        connect=1,
        backoff_factor=_FIRST_PAUSE,
        status_forcelist=_BUSY,
        raise_on_status=False,
    )
    with requests.Session() as session:
        for scheme in ("http://", "https://"):
            session.mount(scheme, HTTPAdapter(max_retries=retry))
        try:
            response = session.get(address, timeout=_TIMEOUT, stream=True)
            if response.ok:
                content = bytearray()
                for part in response.iter_content(2**20):
                    content += part
                    if len(content) > LARGEST_FILE:
                        break
                return bytes(content)
            cause = f"the server answered {response.status_code} {response.reason}"
        except requests.exceptions.SSLError:
            cause = "the server's certificate is not trusted"
        except ValueError:
            cause = "this is not an http or https address"
        except requests.RequestException:
            cause = "the server cannot be reached. Check the network, or name a mirror"
    raise InputError(f"{address}: cannot be downloaded: {cause}.")
