"""A digest of the package's source files, which tells the programs of one release from those of another on the disk."""

import hashlib
from pathlib import Path


def digest_of(folder: Path) -> str | None:
    """None where the sources cannot be read, as in a zipped or frozen installation. Nothing is then kept."""
    paths = sorted(folder.rglob("[_a-z]*.py"))
    digest = hashlib.sha256()
    try:
        for path in paths:
            digest.update(path.relative_to(folder).as_posix().encode() + b"\0" + path.read_bytes())
    except OSError:
        return None
    return digest.hexdigest() if paths else None


# It is taken on import, since the files may be edited or upgraded while this code goes on running.
DIGEST = digest_of(Path(__file__).parents[1])
