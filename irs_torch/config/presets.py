"""Boards whose geometry is known."""

from typing import Any

# Pitches are (horizontal, vertical). The frequency is near the middle of the board's band.
PRESETS: dict[str, dict[str, Any]] = {
    "opensourceris": {
        "elements": "16x16",
        "pitch_mm": [20.0, 13.0],
        "frequency_ghz": 5.5,
        "bits": 1,
    },
}


def spacing_from_pitch(pitch_mm: list[float], frequency_ghz: float) -> tuple[float, float]:
    """In wavelengths."""
    wavelength_mm = 299.792458 / frequency_ghz
    return pitch_mm[0] / wavelength_mm, pitch_mm[1] / wavelength_mm
