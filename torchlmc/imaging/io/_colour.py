"""What a colour profile says of the values' relation to light."""

import struct


def profile_is_srgb(profile: bytes) -> bool:
    """Whether an ICC profile's tone curve is nonlinear, as sRGB's is."""
    try:
        (count,) = struct.unpack_from(">I", profile, 128)
        tags = (struct.unpack_from(">4sII", profile, 132 + 12 * i) for i in range(count))
        at = next(offset for name, offset, _ in tags if name in (b"gTRC", b"kTRC"))
        kind, _, entries = struct.unpack_from(">4sII", profile, at)
        if kind == b"para":
            return struct.unpack_from(">i", profile, at + 12)[0] / 2**16 > 1.4
        middle = struct.unpack_from(">H", profile, at + 12 + entries // 2 * 2)[0] if entries else 0
        return middle / 2**8 > 1.4 if entries <= 1 else middle / 2**16 < 0.38
    except (StopIteration, struct.error):  # profiles made of tables are for displays and printers
        return True
