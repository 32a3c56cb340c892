"""The time and the peak memory of a command, with every process that it starts."""

import subprocess
import time
from contextlib import suppress

import psutil


def measured_command(command: list[str]) -> str:
    """Sampled twice a second. The proportional set size counts shared pages once; the resident sum does not."""
    started, shared_once, resident = time.monotonic(), 0, 0
    with psutil.Popen(command) as root:
        while root.poll() is None:
            sizes = []
            with suppress(psutil.Error):
                for process in [root, *root.children(recursive=True)]:
                    with suppress(psutil.Error):
                        sizes.append(process.memory_full_info())
            shared_once = max(shared_once, sum(size.pss for size in sizes))
            resident = max(resident, sum(size.rss for size in sizes))
            time.sleep(0.5)
    if root.returncode:
        raise subprocess.CalledProcessError(root.returncode, command)
    memory = f"{shared_once / 2**30:.1f} GiB ({resident / 2**30:.1f} GiB resident in sum)"
    return f"{time.monotonic() - started:.0f} s, {memory}"
