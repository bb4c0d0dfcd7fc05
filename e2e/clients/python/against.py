"""usage: against.py PROGRAMS COMMAND...

Runs COMMAND with a port as its last argument: that of a node alone, then the plain port of one of three.
"""

import subprocess
import sys
from pathlib import Path

from servers import lone_server, three_nodes


def main() -> None:
    programs, command = Path(sys.argv[1]).resolve(), sys.argv[2:]
    with lone_server(programs / "shoal-node") as port:
        subprocess.run([*command, str(port)], check=True)
    with three_nodes(programs) as cluster:
        subprocess.run([*command, str(cluster.port(0))], check=True)


if __name__ == "__main__":
    main()
