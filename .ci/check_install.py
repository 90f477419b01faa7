"""Check an installed torchscale, and the folder that its fit of the Binder example wrote."""

import sys
from pathlib import Path

import torchscale as ts

package, out = Path(ts.__file__).parent, Path(sys.argv[1])
assert package.is_relative_to(sys.prefix), f"{package} is not the installed package"
assert ts.example_path().is_relative_to(package)
assert (package / "py.typed").is_file()
assert all(getattr(ts, name) for name in ts.__all__)

result = ts.Result.load(out)
assert abs(result.parameters["tc"].value - 0.2216546) < 2e-4
assert result.sampling is not None
assert "<img" in (out / "report.html").read_text(encoding="utf-8")
assert (out / "collapse.pdf").stat().st_size > 0
print(f"torchscale {ts.__version__} works as installed in {sys.prefix}")
