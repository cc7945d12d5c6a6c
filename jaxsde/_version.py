"""Which jaxsde this is. Installed metadata will not do: in a checkout it goes stale."""

import functools
import hashlib
from pathlib import Path

VERSION = "0.2.0"


@functools.cache
def source_digest() -> str:
    """Tells apart the commits and local edits that share a version number."""
    root, digest = Path(__file__).parent, hashlib.sha256()
    for name in sorted(path.relative_to(root).as_posix() for path in root.rglob("[!.]*.py")):
        digest.update(name.encode() + b"\0" + (root / name).read_bytes() + b"\0")
    return digest.hexdigest()
