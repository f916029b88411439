"""A digest of the package's source files, which tells the programs of one release from those of another on the disk."""

import glob
import hashlib
from pathlib import Path


def digest_of(folder: Path) -> str | None:
    """None where the sources cannot be read, as in a zipped or frozen installation. Nothing is then kept."""
    names = sorted(glob.glob("**/[_a-z]*.py", root_dir=folder, recursive=True))
    digest = hashlib.sha256()
    try:
        for name in names:
            digest.update(name.encode() + b"\0" + (folder / name).read_bytes())
    except OSError:
        return None
    return digest.hexdigest() if names else None


# It is taken on import, since the files may be edited or upgraded while this code goes on running.
DIGEST = digest_of(Path(__file__).parents[1])
