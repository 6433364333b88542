"""Print setup.cfg's lower bounds as exact versions, for pip's --constraint."""

import re
from pathlib import Path

for name, version in re.findall(
    r"(?m)^ +([\w-]+)>=([\d.]+)", Path("setup.cfg").read_text()
):
    print(f"{name}=={version}")
