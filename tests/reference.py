"""Values from other programs, and the simulated files behind some of them."""

import json
from pathlib import Path

FILES = Path(__file__).parent / "files"
REFERENCE = json.loads((FILES / "reference.json").read_text())
