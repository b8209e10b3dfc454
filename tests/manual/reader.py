"""Follows a page as its reader would: saves the files that it gives, and types its commands."""

import os
import re
import select
import socket
import subprocess
import time
from pathlib import Path

from harness import BINARY, eventually, free_address

USUAL_ADDRESS = "127.0.0.1:50051"


def steps(page):
    """Gives ("save" or "add", file name, text) and ("type", command, output), in the page's order."""
    for before, language, block in re.findall(r"(.*?)```(\w+)\n(.*?)```", page, re.DOTALL):
        if language == "console":
            for step in re.split(r"^\$ ", block, flags=re.MULTILINE)[1:]:
                yield "type", *step.split("\n", 1)
        elif named := re.findall(r"(?i)(save|add)\s+this\s+(?:as|to)\s+`(\S+)`", before):
            yield named[-1][0].lower(), named[-1][1], block


class Terminal:
    """One bash in an empty folder. Its daemon listens on a free port, and not the usual one."""

    def __init__(self, folder):
        self.folder, self.address = folder, free_address()
        own = {"LISTEN": self.address, "ENDPOINT": self.address, "HTTP_LISTEN": "127.0.0.1:0"}
        env = os.environ | {f"FLEETFIT_{name}": value for name, value in own.items()}
        env["PATH"] = f"{Path(BINARY).parent}:{env['PATH']}"
        pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE, "stderr": subprocess.STDOUT}
        self.bash = subprocess.Popen(["bash"], cwd=folder, env=env, bufsize=0, **pipes)

    def write(self, verb, name, text):
        with (self.folder / name).open("a" if verb == "add" else "w") as file:
            file.write(text.replace(USUAL_ADDRESS, self.address))

    def type(self, line):
        self.bash.stdin.write(f"{line}\nprintf '\\0'\n".encode())
        said = b""
        while not said.endswith(b"\0"):
            assert select.select([self.bash.stdout], [], [], 180)[0], line
            said += self.bash.stdout.read(4096)
        # A person would take longer to type the next command than the daemon takes for these.
        if line.startswith("fleetfit serve "):
            eventually(self.is_listening)
        elif line.startswith("kill -HUP"):
            time.sleep(1)
        return said[:-1].decode()

    def is_listening(self):
        host, port = self.address.split(":")
        with socket.socket() as probe:
            return probe.connect_ex((host, int(port))) == 0

    def close(self):
        """Ends whatever a page that failed halfway has left running."""
        self.bash.communicate(
            b'[ -z "$(jobs -pr)" ] && exit\n'
            b"for pool in default eu us; do fleetfit shutdown $pool --force --wait; done\n"
            b"kill $daemon; wait\n",
            timeout=120,
        )
