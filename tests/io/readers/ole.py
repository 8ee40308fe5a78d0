"""A minimal writer of OLE compound files (version 4), since olefile can only read them."""

import struct

SECTOR, SMALL_SECTOR = 4096, 64
FREE, END, TABLE = 0xFFFFFFFF, 0xFFFFFFFE, 0xFFFFFFFD


class _Sectors:
    def __init__(self, size):
        self.size, self.contents, self.following = size, [], []

    def add(self, content, scattered=False):
        """Store a chain of sectors, backwards if scattered, and return where it starts."""
        pieces = [content[i : i + self.size] for i in range(0, len(content), self.size)]
        places = list(range(len(self.contents), len(self.contents) + len(pieces)))
        chain = places[::-1] if scattered else places
        stored = dict(zip(chain, zip(pieces, [*chain[1:], END], strict=True), strict=True))
        self.contents += [stored[place][0].ljust(self.size, b"\0") for place in places]
        self.following += [stored[place][1] for place in places]
        return chain[0]

    def table(self):
        table = struct.pack(f"<{len(self.following)}I", *self.following)
        return table + b"\xff" * (-len(table) % SECTOR)


def _entry(name, kind, right=FREE, child=FREE, start=0, size=0):
    encoded = (name + "\0").encode("utf-16-le")
    fields = (encoded, len(encoded), kind, 1, FREE, right, child, start, size)
    return struct.pack("<64sHBBIII36xIQ", *fields)


def write_ole(storages, scattered=False):
    """Return a file that holds {storage: {stream: bytes}}. Large streams come last in it."""
    large, small = _Sectors(SECTOR), _Sectors(SMALL_SECTOR)
    streams = [content for storage in storages.values() for content in storage.values()]
    starts = {i: small.add(content) for i, content in enumerate(streams) if len(content) < SECTOR}
    large.add(bytes(SECTOR))  # Sector 0 will hold the table of all sectors.
    directory = large.add(bytes(128 * (1 + len(storages) + len(streams))))
    small_table, small_content = large.add(small.table()), b"".join(small.contents)
    entries = [_entry("Root Entry", 5, FREE, 1, large.add(small_content), len(small_content))]
    number = 0
    for name, storage in storages.items():
        after = len(entries) + len(storage) + 1
        entries.append(
            _entry(name, 1, FREE if name == [*storages][-1] else after, len(entries) + 1)
        )
        for stream, content in storage.items():
            start = starts[number] if number in starts else large.add(content, scattered)
            right = FREE if len(entries) + 1 == after else len(entries) + 1
            entries.append(_entry(stream, 2, right, FREE, start, len(content)))
            number += 1
    large.following[0] = TABLE
    body = bytearray(b"".join(large.contents))
    body[:SECTOR] = large.table()
    body[SECTOR : SECTOR + 128 * len(entries)] = b"".join(entries)
    header = b"\xd0\xcf\x11\xe0\xa1\xb1\x1a\xe1" + struct.pack(
        "<16x5H6x10I",
        *(0x3E, 4, 0xFFFE, 12, 6),
        *(small_table - directory, 1, directory, 0, SECTOR),
        *(small_table, len(small.table()) // SECTOR, END, 0, 0),
    )
    return header.ljust(512, b"\xff").ljust(SECTOR, b"\0") + body
