"""Microsoft's binary formats, written byte by byte from their specifications."""

import struct

END, FREE = 0xFFFFFFFE, 0xFFFFFFFF


def compound(tree):
    """[MS-CFB]. In the tree, a dict is a folder."""
    entries, sectors, chain, small, small_chain = [], bytearray(), [], bytearray(), []

    def store(data, pool=sectors, links=chain, size=512):
        if not (count := -(-len(data) // size)):
            return END
        links += [*range(len(links) + 1, len(links) + count), END]
        pool += data.ljust(count * size, b"\0")
        return len(links) - count

    def add(name, content):
        entry = {"name": name, "kind": 1, "next": FREE, "child": FREE, "start": 0, "size": 0}
        entries.append(entry)
        if isinstance(content, dict):
            last, link = entry, "child"
            for key in sorted(content, key=lambda key: (len(key), key.upper())):
                last[link] = len(entries)
                last, link = add(key, content[key]), "next"
        else:
            start = store(content) if len(content) >= 4096 else store(content, small, small_chain, 64)
            entry.update(kind=2, start=start, size=len(content))
        return entry

    def table(numbers, size=512):
        return struct.pack(f"<{len(numbers)}I", *numbers) + b"\xff" * (-4 * len(numbers) % size)

    add("Root Entry", tree).update(kind=5, start=store(bytes(small)), size=len(small))
    small_table = store(table(small_chain)), -(-len(small_chain) // 128)
    directory = b""
    for entry in entries:
        name, kind, *links, start, size = entry.values()
        named = name.encode("utf-16-le"), 2 * len(name) + 2
        directory += struct.pack("<64sHBBIII36xIQ", *named, kind, 1, FREE, *links, start, size)
    listed = store(directory + struct.pack("<68x3I48x", FREE, FREE, FREE) * (-len(entries) % 4))
    own = range(len(chain), len(chain) - (-len(chain) // 127))
    header = struct.pack("<8s16x5H10x", bytes.fromhex("d0cf11e0a1b11ae1"), 0x3E, 3, 0xFFFE, 9, 6)
    header += struct.pack("<8I", len(own), listed, 0, 4096, *small_table, END, 0)
    return header + table(own, 436) + bytes(sectors) + table(chain + [0xFFFFFFFD] * len(own))


def outlook_item(properties, header_bytes=32, recipients=(), attachments=()):
    """[MS-OXMSG], as a tree. A text is Unicode, a bytearray is text in a code page, and a dict is a mail."""
    tree, listed = {}, bytes(header_bytes)
    for key, value in properties.items():
        if isinstance(value, int):
            listed += struct.pack("<HHIQ", 0x40 if value >> 32 else 3, key, 6, value)
            continue
        kind = {str: 0x1F, bytearray: 0x1E, bytes: 0x102, dict: 0x0D}[type(value)]
        data = value.encode("utf-16-le") if kind == 0x1F else value if kind == 0x0D else bytes(value)
        tree[f"__substg1.0_{key:04X}{kind:04X}"] = data
        listed += struct.pack("<HHIQ", kind, key, 6, len(data))
    for prefix, items in ("recip", recipients), ("attach", attachments):
        tree |= {f"__{prefix}_version1.0_#{n:08X}": outlook_item(each, 8) for n, each in enumerate(items)}
    return tree | {"__properties_version1.0": listed}


def word_97(runs, header="", data=b"", is_wide=False):
    """[MS-DOC]. Each run is a text and its properties. Font 1 is Symbol."""
    encoding, start = "utf-16-le" if is_wide else "cp1252", 1024
    body, edges, places, page = "".join(text for text, _ in runs), [start], [], bytearray(512)
    free = 510
    for text, properties in [*runs, (header, b"")]:
        edges.append(edges[-1] + len(text.encode(encoding)))
        free -= (len(properties) + 2) // 2 * 2
        page[free : free + len(properties) + 1] = bytes([len(properties)]) + properties
        places.append(free // 2)
    head = struct.pack(f"<{len(edges)}I", *edges) + bytes(places)
    page[: len(head)], page[511] = head, len(places)
    fonts = [bytes(39) + f"{name}\0".encode("utf-16-le") for name in ("Arial", "Symbol")]
    piece = start if is_wide else 0x40000000 | 2 * start
    parts = {
        0xFA: struct.pack("<3I", start, edges[-1], 1),
        0x112: struct.pack("<HH", 2, 0) + b"".join(bytes([len(font)]) + font for font in fonts),
        0x1A2: struct.pack("<BIII2xI2x", 2, 16, 0, len(body + header), piece),
    }
    first, table = bytearray(512), b""
    struct.pack_into("<HH2xH2xH", first, 0, 0xA5EC, 0xC1, 0x0419, 0x200)  # in Russian, and with 1Table
    struct.pack_into("<3I", first, 0x4C, len(body), 0, len(header))
    for place, part in parts.items():
        struct.pack_into("<II", first, place, len(table), len(part))
        table += part
    document = bytes(first + page) + (body + header).encode(encoding)
    return compound({"WordDocument": document, "1Table": table, "Data": data})


def _record(kind, data=b""):
    return struct.pack("<HH", kind, len(data)) + data


def excel_97(name, code, numbers, texts=()):
    """[MS-XLS]. One sheet, with a column of numbers in one format, and then of texts.

    A text has its cell's font, and where other fonts begin. Font 1 is Symbol, 2 is raised and 5 struck out.
    Each text goes on in a new record after its first letter, and is wide from there on.
    """
    fonts = [("Arial", 0, 0), ("Symbol", 0, 0), ("Arial", 0, 1), ("Arial", 0, 0), ("Arial", 8, 0)]
    strings = [struct.pack("<II", len(texts), len(texts))]
    for text, _, runs in texts:
        strings[-1] += struct.pack("<HBH", len(text), 8, len(runs)) + text[0].encode("latin-1")
        strings.append(
            b"\1" + text[1:].encode("utf-16-le") + b"".join(struct.pack("<HH", *run) for run in runs)
        )
    shared = [
        _record(0x31, struct.pack("<2xH4xH4xBx", *own, len(font)) + font.encode()) for font, *own in fonts
    ]
    shared += [_record(0x41E, struct.pack("<HHB", 164, len(code), 0) + code.encode("latin-1"))]
    shared += [_record(0xE0, struct.pack("<HH16x", font, 164)) for font in range(6 if texts else 1)]
    shared += [_record(0x3C if at else 0xFC, piece) for at, piece in enumerate(strings)]

    def sheet(kind, records):
        return _record(0x809, struct.pack("<HH12x", 0x600, kind)) + b"".join(records) + _record(0x0A)

    def book(start):
        listed = struct.pack("<I2xBB", start, len(name), 1) + name.encode("utf-16-le")
        return sheet(5, [*shared, _record(0x85, listed)])

    cells = [_record(0x203, struct.pack("<H4xd", y, number)) for y, number in enumerate(numbers)]
    cells += [
        _record(0xFD, struct.pack("<H2xHI", len(numbers) + y, text[1], y)) for y, text in enumerate(texts)
    ]
    return compound({"Workbook": book(len(book(0))) + sheet(0x10, cells)})


def powerpoint_97(runs, is_wide):
    """[MS-PPT]. One text. Each run has its words, its font and its rise. Font 1 is Symbol."""

    def atom(kind, data, flags=0):
        return struct.pack("<HHI", flags, kind, len(data)) + data

    text = "".join(words for words, *_ in runs)
    styles = struct.pack("<IHIHHI", len(text) + 1, 0, 0x100800, 1, 1, 0)  # centred, with one tab stop
    styles += b"".join(
        struct.pack("<IIHHh", len(words), 0xB0000, font, 18, rise) for words, font, rise in runs
    )
    fonts = (
        atom(0xFB7, name.encode("utf-16-le").ljust(68, b"\0"), at << 4)
        for at, name in enumerate(["Arial", "Symbol"])
    )
    letters = atom(0xFA0, text.encode("utf-16-le")) if is_wide else atom(0xFA8, text.encode("latin-1"))
    slide = atom(0x3EE, atom(0xF9F, b"\4\0\0\0") + letters + atom(0xFA1, styles), 0xF)
    return compound({"PowerPoint Document": b"".join(fonts) + slide})


def winmail(page, files):
    """[MS-OXTNEF], with a page as its text."""

    def attribute(level, name, data):
        return struct.pack("<BHHI", level, name, 6, len(data)) + data + struct.pack("<H", sum(data) & 0xFFFF)

    def listed(kind, key, data):
        named = struct.pack("<HH16xIII", 3, 0x8001, 0, 7, 1)
        return (
            struct.pack("<I", 2)
            + named
            + struct.pack(f"<HHII{len(data) + -len(data) % 4}s", kind, key, 1, len(data), data)
        )

    parts = [attribute(1, 0x9003, listed(0x102, 0x1013, page.encode()))]
    for name, data in files.items():
        parts += [
            attribute(2, 0x9002, bytes(14)),
            attribute(2, 0x8010, b"SHORT~1\0"),
            attribute(2, 0x800F, data),
        ]
        parts += [attribute(2, 0x9005, listed(0x1F, 0x3707, f"{name}\0".encode("utf-16-le")))]
    return b"\x78\x9f\x3e\x22\0\0" + b"".join(parts)
