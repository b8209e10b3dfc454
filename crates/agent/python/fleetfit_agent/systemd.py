"""Runs a command as a transient systemd unit, whose cgroup enforces its limits."""

from __future__ import annotations

import os

from . import containers
from .unit import SCRIPT, SIGKILL, Unit

IS_ROOT = os.getuid() == 0
MANAGER = "--system" if IS_ROOT else "--user"
RUNTIME = os.environ.setdefault("XDG_RUNTIME_DIR", f"/run/user/{os.getuid()}")
PROPERTIES = [
    "ExecStopPost=/bin/sh stop.sh",
    "KillMode=mixed",  # what the command leaves behind is killed at once
    "OOMPolicy=kill",
    "IgnoreSIGPIPE=no",
]
# A busy VM shares its CPUs by weight. Every job has one, so that a resized task that uses more than it was
# granted takes nothing that another job has been promised.
WEIGHT_OF_A_CPU, MOST_WEIGHT = 40, 10000
# This runs in the unit's own cgroup, after the command. Linux has had memory.peak since 5.19.
REPORT = """
    read -r group </proc/self/cgroup; group=/sys/fs/cgroup${group#0::}
    case $group in *.service)
        read -r peak <"$group/memory.peak"; echo used peak_memory $peak
        read -r _ micros <"$group/cpu.stat"; echo used cpu_micros $micros
    esac 2>/dev/null
    echo $SERVICE_RESULT $EXIT_CODE $EXIT_STATUS
"""


class SystemdUnit(Unit):
    life: int | None = None  # once it has started, the command is killed when this descriptor closes

    @property
    def service(self) -> str:
        return f"{self.plan.name}{f'-{self.plan.step}' if self.plan.step else ''}.service"

    def warnings(self) -> list[str]:
        lacks_limits = not IS_ROOT and os.path.isdir("/sys/fs/cgroup/systemd")
        return ["this VM has cgroup v1, where only root's jobs get limits"] if lacks_limits else []

    def guard(self) -> str:
        """A subshell waits for the end of a pipe that only the supervisor holds open."""
        far, self.life = os.pipe()
        life = f"/proc/{os.getpid()}/fd/{far}"
        return f"exec 9<{life}; ( (read -r _ <&9; kill -KILL -$$ $$) >/dev/null 2>&1 & ); exec 9<&-"

    def abandon(self) -> None:
        if self.life is not None:
            os.close(self.life)

    def launch(self) -> None:
        with open("stop.sh", "w") as stop:
            stop.write(f"exec >/proc/{os.getpid()}/fd/{self.news_far}\n{REPORT}")
        properties = [*PROPERTIES, f"WorkingDirectory={os.getcwd()}"]
        if self.plan.cpu_millis:
            properties.append(f"CPUQuota={(self.plan.cpu_millis + 9) // 10}%")
        if self.plan.granted_cpu_millis:
            weight = (self.plan.granted_cpu_millis * WEIGHT_OF_A_CPU + 999) // 1000
            properties.append(f"CPUWeight={min(weight, MOST_WEIGHT)}")
        if self.plan.memory:
            properties += [f"MemoryMax={self.plan.memory}", "MemorySwapMax=0"]
        words = ["systemd-run", MANAGER, "--quiet", "--collect", f"--unit={self.service}"]
        words += [f"--property={it}" for it in properties] + ["/bin/sh", SCRIPT]
        if self.plan.is_container:
            words = ["/bin/sh", "-c", f'{containers.REVIVE}; exec "$@"', "sh", *words]
        self.earlier_oom_kills = oom_kills()
        self.loop.spawn(lambda: os.execvp(words[0], words), self.launched, {})

    def launched(self, complaint: str) -> None:
        if complaint:
            self.on_end(f"fault systemd-run failed: {complaint}")
        else:
            self.loop.after(1, self.check_presence)

    def check_presence(self) -> None:
        """A unit reports its end before it goes, unless even that was killed."""
        files = (f"{root}/systemd/transient/{self.service}" for root in (RUNTIME, "/run"))
        if any(map(os.path.exists, files)):
            self.loop.after(1, self.check_presence)
        else:
            # Its report may be in the pipe still.
            self.loop.after(1, self.went_silently)

    def went_silently(self) -> None:
        """When a unit runs out of memory, systemd sometimes hears of that twice, and kills its report too."""
        was_oom = self.plan.memory and oom_kills() > self.earlier_oom_kills
        self.on_end("oom " if was_oom else "error the command's unit went away without a word")

    def signal_all(self, number: int) -> None:
        words = ["systemctl", MANAGER, "kill", f"--signal={number}", self.service]
        self.loop.spawn(lambda: os.execvp(words[0], words), lambda _: None, {})

    def discard(self) -> None:
        os.system(f"systemctl {MANAGER} kill --signal={SIGKILL} {self.service}")
        os.system(f"systemctl {MANAGER} stop {self.service}")


def oom_kills() -> int:
    """How many processes this VM has killed for lack of memory."""
    with open("/proc/vmstat", "rb") as file:
        return sum(int(line.split()[1]) for line in file if line.startswith(b"oom_kill "))
