"""Takes the manual's screenshots in the test host.

python -m Testing.slicer.screenshots [registration] [profiles]
"""

import sys
import tempfile
from importlib import import_module
from pathlib import Path

from PIL import Image

from Testing.host.driver import Host
from Testing.support import ROOT

TOURS = ("registration", "profiles")
FOLDER = ROOT / "Resources/Screenshots"


def main(tours):
    with tempfile.TemporaryDirectory() as temporary:
        host = Host(temporary, [ROOT / "TransitiveRegistration", ROOT / "FFDDProfiles"])
        for tour in tours:

            def shot(name, size=(1280, 800), tour=tour):
                whole = Path(temporary, "whole.png")
                host.screenshot(whole, size)
                # 256 colours make the file a quarter of the size.
                picture = Image.open(whole).convert("RGB")
                palette = picture.quantize(256, Image.Quantize.MAXCOVERAGE, kmeans=1)
                small = picture.quantize(palette=palette, dither=Image.Dither.NONE)
                small.save(FOLDER / f"{tour}-{name}.png", optimize=True)
                print(f"Resources/Screenshots/{tour}-{name}.png")

            import_module(f"Testing.slicer.tour_{tour}").take(host, shot)
            host.reset()


if __name__ == "__main__":
    main(sys.argv[1:] or TOURS)
