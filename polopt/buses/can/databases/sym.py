"""Read PEAK's SYM files through cantools.

cantools takes only version 6.0, refuses a file for one odd variable, and drops `MinInterval` and
CAN FD. So it is given only the lines that describe frames, and the rest is taken from the blocks.
A multiplexed message has a block for each page, of which only the first need give the identifier.
"""

from __future__ import annotations

import re
from dataclasses import replace

from polopt.buses.can.databases.declared import Database, Declared, Sending, parse
from polopt.runtime.errors import ModelError

_BLOCK = re.compile(r"^[ \t]*\[(?P<name>.+)\][ \t]*$(?P<body>(?:\n(?![ \t]*[\[{]).*)*)", re.M)
_SETTING = re.compile(r"^[ \t]*(\w+)[ \t]*=[ \t]*(\S+)", re.M)

_Block = dict[str, str]
"""The first word of each of a block's settings, and its `name`."""


def _blocks_by_identifier(text: str) -> dict[str, list[_Block]]:
    """Return the blocks of each message, by its identifier as the file spells it."""
    by_identifier: dict[str, list[_Block]] = {}
    identifiers: dict[str, str] = {}
    for match in _BLOCK.finditer(re.sub(r"//.*", "", text)):
        name = match["name"].strip('"')
        block = dict(_SETTING.findall(match["body"]), name=name)
        if "ID" in block:
            identifiers[name] = block["ID"]
        if name in identifiers:
            by_identifier.setdefault(identifiers[name], []).append(block)
    return by_identifier


def _numbers(blocks: list[_Block], *keys: str) -> list[float]:
    """Return the values that the blocks give to any of these keys."""
    numbers = []
    for block in blocks:
        for key in block.keys() & set(keys):
            if not re.fullmatch(r"\d{1,9}(\.\d*)?", block[key]):
                fault = f"{key} must be a number, got {block[key]!r:.40}"
                raise ModelError(f"message {block['name']!r}: {fault}")
            numbers.append(float(block[key]))
    return numbers


def _sending(blocks: list[_Block]) -> Sending:
    """Return how a message is sent, by the shortest times that any of its blocks gives."""
    least_gap = min(filter(None, _numbers(blocks, "MinInterval")), default=None)
    pages = {block["Mux"] for block in blocks if "Mux" in block}
    return Sending(
        period=min(filter(None, _numbers(blocks, "CycleTime")), default=None),
        on_events=least_gap is not None,
        least_gap=least_gap,
        pages=max(len(pages), 1),
    )


def read_sym(text: str) -> Database:
    """Return the bus that a SYM file's text declares."""
    by_identifier = _blocks_by_identifier(text)
    lines = ["FormatVersion=6.0 // Do not edit this line!", "{SENDRECEIVE}"]
    for index, (identifier, blocks) in enumerate(by_identifier.items()):
        size = max(_numbers(blocks, "Len", "DLC"), default=8)
        frame_type = blocks[0].get("Type", "Standard")
        lines += [f"[m{index}]", f"ID={identifier}", f"Len={size:.0f}", f"Type={frame_type}"]
    database = parse("\n".join([*lines, ""]), "SYM", "its messages cannot be read")

    all_blocks = list(by_identifier.values())
    messages = []
    for frame in database.messages:  # a range of identifiers gives several of one name
        blocks = all_blocks[int(frame.name.removeprefix("m"))]
        is_fd = blocks[0].get("Type", "").upper().startswith("FD")
        message = Declared.of(frame, _sending(blocks))
        messages.append(replace(message, name=blocks[0]["name"], fd=is_fd))
    return Database("SYM", messages)
