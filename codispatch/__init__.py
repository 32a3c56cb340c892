"""codispatch makes feeders and charging sites dispatchable.

`__init__.pyi` lists the public names. Each is imported on first use, so that `import codispatch` stays quick.
"""

import lazy_loader

__getattr__, __dir__, __all__ = lazy_loader.attach_stub(__name__, __file__)
